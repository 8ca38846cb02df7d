"""The object store: buckets and objects, made of the catalog, placement and the pool.

It may import `pool`, `catalog` and `topology`.
"""
