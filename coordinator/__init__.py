"""The coordinator: S3 and admin APIs over a catalog and a pool of nodes.

It may import `raidpoly`, and never `nodes`.
"""
