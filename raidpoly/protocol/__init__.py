"""What travels between processes: node messages and their client, tokens, signatures and reports.

It may import `service` and what lies below that.
"""
