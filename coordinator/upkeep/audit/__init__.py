"""Finds out whether the disks hold what they should. See docs/explanation/integrity.md.

It may import `repair` and what lies below that.
"""
