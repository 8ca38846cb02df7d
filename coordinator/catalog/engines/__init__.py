"""The databases that can hold a catalog: a SQLite file, and PostgreSQL.

It may import `format` and the queries.
"""
