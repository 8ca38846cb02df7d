"""Finding a coordinator, by a home or by settings, and talking to it over S3 and the admin API.

It may import `protocol` and what lies below that.
"""
