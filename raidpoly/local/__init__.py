"""A cluster on this machine: its disks, and the processes that serve them.

It may import `recovery` and what lies below that.
"""
