"""The operations that open a bucket to browsers and to others: ACLs, policies, CORS and forms."""
