"""Finds out who signed a request.

It may import the catalog.
"""
