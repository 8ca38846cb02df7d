"""Bucket policies, written briefly."""

import json


def statement(bucket, effect, action, path="/*", principal="*", **more):
    return {
        "Effect": effect,
        "Principal": principal if principal == "*" else {"AWS": principal},
        "Action": f"s3:{action}",
        "Resource": f"arn:aws:s3:::{bucket}{path}",
        **more,
    }


def policy(*statements):
    return json.dumps({"Version": "2012-10-17", "Statement": statements})


def put_policy(s3, bucket, *statements):
    """Each is the arguments of `statement` after the bucket, and may end with a Condition."""
    written = [
        statement(bucket, *s[:-1], Condition=s[-1])
        if isinstance(s[-1], dict)
        else statement(bucket, *s)
        for s in statements
    ]
    s3.put_bucket_policy(Bucket=bucket, Policy=policy(*written))
