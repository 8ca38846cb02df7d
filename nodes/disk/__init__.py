"""One disk of a node: who it is, its shard files and its log of small shards.

Everything here blocks, and reports trouble with the medium as OSError.

It imports nothing else of the node.
"""
