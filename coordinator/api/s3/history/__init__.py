"""The operations on versioning, object lock and lifecycle rules."""
