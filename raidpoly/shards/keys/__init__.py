"""Encryption: the cluster's key, how it is shared or wrapped, and what a disk holds of it.

`disk_key` uses no cipher, so a node, which never has the key, does not load one.
"""
