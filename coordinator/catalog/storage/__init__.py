"""Queries on what lies where: segments, records, garbage, disks and nodes.

It may import `transactions`.
"""
