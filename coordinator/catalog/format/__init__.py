"""The catalog's tables, their migrations, and the check that they agree with each other.

It may import the queries.
"""
