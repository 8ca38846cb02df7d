"""Queries for audits, repair, recovery and jobs.

It may import `namespace`, `storage`, `access` and `transactions`.
"""
