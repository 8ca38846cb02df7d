"""Local files, whatever they hold: syncing them, reading damaged ones, and writing them safely.

It imports no other package of ours.
"""
