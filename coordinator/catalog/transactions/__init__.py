"""What every query is written against: SQL, a transaction, its clock and its checksums.

It imports nothing else of the catalog.
"""
