"""Finds out who signed a request, and whether they may do what it asks.

It may import the cluster and what lies below it.
"""
