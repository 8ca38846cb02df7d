"""The durability model, and drills. This file imports nothing, so the model stays light.

It may import `local` and what lies below that.
"""
