"""Disks, layouts, placement and health, as pure functions over frozen values.

It does no I/O, and imports nothing else of the coordinator.
"""
