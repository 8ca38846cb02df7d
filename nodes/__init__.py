"""The node server: it stores and serves shards, and knows nothing of objects.

It may import `raidpoly`, and never `coordinator`.
"""
