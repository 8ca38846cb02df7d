"""The work that keeps stored data whole, and what runs and throttles it.

It may import `objects` and what lies below that, and is handed the parts that it uses.
"""
