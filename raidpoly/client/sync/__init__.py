"""Makes a folder of a bucket like a directory, or the reverse.

Both sides are read as streams in the order of their keys, and compared as they go. What must wait
until the end is kept in a temporary file, so memory does not grow with the tree.
"""
