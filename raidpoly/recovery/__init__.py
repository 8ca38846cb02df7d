"""Finding what the disks hold with no catalog: the common ground of recover and rescue.

It may import `client` and what lies below that.
"""
