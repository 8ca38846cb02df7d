"""Tells the operator when the cluster is in trouble, and when that is over."""
