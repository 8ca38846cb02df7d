"""Clusters as a release left them. Their archives must never be made anew."""

import tarfile
from pathlib import Path

import boto3


def pattern(size, salt):
    return (bytes((salt + 7 * at) % 256 for at in range(251)) * (size // 251 + 1))[:size]


def unpack(name, folder):
    with tarfile.open(Path(__file__).with_name(name)) as archive:
        archive.extractall(folder, filter="data")


def client(cli, **keys):
    connection = cli.cluster.connection
    names = "aws_access_key_id", "aws_secret_access_key"
    own = dict(zip(names, connection.credentials, strict=True))
    return boto3.client(
        "s3", endpoint_url=connection.endpoint, region_name="us-east-1", **(keys or own)
    )


def objects(s3):
    return {
        (name, entry["Key"]): s3.get_object(Bucket=name, Key=entry["Key"])["Body"].read()
        for name in (bucket["Name"] for bucket in s3.list_buckets()["Buckets"])
        for entry in s3.list_objects_v2(Bucket=name)["Contents"]
    }
