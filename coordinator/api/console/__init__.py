"""The web console: static files that call the admin and S3 APIs from the browser.

It imports nothing else of the coordinator.
"""
