"""Forms, as a browser sends them."""

import base64
import hmac
import json

from tests.s3 import ADMINISTRATOR

BOUNDARY = "----FormBoundary7MA4YWxk"
CONTENT_TYPE = f"multipart/form-data; boundary={BOUNDARY}"


def encode(fields, content=b"data", filename="cat.jpg", after=None):
    def part(name, value, more=""):
        head = f'--{BOUNDARY}\r\nContent-Disposition: form-data; name="{name}"{more}\r\n\r\n'
        return head.encode() + (value if isinstance(value, bytes) else value.encode()) + b"\r\n"

    parts = [part(*field) for field in fields.items()]
    parts.append(part("file", content, f'; filename="{filename}"\r\nContent-Type: multipart/mixed'))
    parts += [part(*field) for field in (after or {}).items()]
    return b"".join(parts) + f"--{BOUNDARY}--\r\n".encode()


def post(served, bucket, fields, *arguments, **options):
    body = encode(fields, *arguments, **options)
    return served.send("POST", f"/{bucket}", {"content-type": CONTENT_TYPE}, body)


def signed_fields(bucket, key, credentials=ADMINISTRATOR, expiration="2999-01-01T00:00:00Z"):
    """With Signature Version 2, which needs no SDK."""
    document = {"expiration": expiration, "conditions": [{"bucket": bucket}, {"key": key}]}
    policy = base64.b64encode(json.dumps(document).encode())
    signature = base64.b64encode(hmac.digest(credentials[1].encode(), policy, "sha1"))
    return {"key": key, "AWSAccessKeyId": credentials[0], "policy": policy, "signature": signature}
