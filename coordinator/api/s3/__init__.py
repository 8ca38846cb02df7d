"""The S3 API. `api` takes a request, and `operations` is the table of what it can ask for.

It may import `auth` and what lies below the APIs.
"""
