"""The HTTP server and all that it serves. A handler parses, calls one function and renders.

It may import `cluster` and every package below that.
"""
