"""The JSON of the admin API and of `--json`, typed once for the coordinator and its clients.

Later releases may add fields, and never remove or rename one: see docs/reference/interface.md.

It may import `shards`.
"""
