"""Makes the disks hold what they should: repair, and garbage collection.

It may import the throttle, `objects` and what lies below that.
"""
