"""The coordinator's database. One module per group of tables holds all the queries on them.

A query function takes an `Sql` (to read) or a `Transaction` (to write), and is run through
`Catalog.read`, `scan` or `write`. Its SQL must suit both SQLite and PostgreSQL.

It may import `topology`.
"""
