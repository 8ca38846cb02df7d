"""The stored format, defined once for nodes, the coordinator and rescue. See docs/format.md.

It may import `filesystem` and `codec`.
"""
