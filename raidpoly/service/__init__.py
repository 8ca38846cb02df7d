"""What both services share: settings, logs, metrics, TLS, the listener and the event loop.

It may import `shards` and what lies below that.
"""
