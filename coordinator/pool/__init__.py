"""The coordinator's side of the nodes: who answers, and moving shards to and from them.

It may import `catalog` and `topology`.
"""
