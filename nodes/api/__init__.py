"""The node's server, and what it does for each call.

It may import `disk` and the settings.
"""
