"""Changes to the nodes, disks and profiles: whether they fit, making them, and their progress.

It may import `repair` and what lies below that.
"""
