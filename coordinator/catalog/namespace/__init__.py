"""Queries on what clients see: buckets, objects and uploads.

It may import `storage` and `transactions`.
"""
