"""Live faults, the guard that keeps them recoverable, and what-if.

It may import `membership` and what lies below that.
"""
