"""How long boto3 and the AWS CLI take, with their default settings, against two S3 endpoints.

    eval "$(raidpoly env)"; python benchmarks/clients.py OTHER_URL OTHER_KEY_ID OTHER_SECRET

The endpoints take turns at each transfer. It needs the `test` extra, and three times --mib of room.
"""

import argparse
import filecmp
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import boto3

NAMES = "AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"
THREADS = 10  # As many as the CLI uses.


class Endpoint:
    def __init__(self, url, key_id, secret):
        self._environment = os.environ | dict(zip(NAMES, (url, key_id, secret), strict=True))
        self._s3 = boto3.client(
            "s3", endpoint_url=url, aws_access_key_id=key_id, aws_secret_access_key=secret
        )
        self._bucket = f"bench-{secrets.token_hex(6)}"
        self._s3.create_bucket(Bucket=self._bucket)

    def with_cli(self, folder, names, is_upload):
        places = [folder, f"s3://{self._bucket}"][:: 1 if is_upload else -1]
        self._aws("cp", "--recursive", *places)

    def with_boto3(self, folder, names, is_upload):
        def transfer(name):
            if is_upload:
                self._s3.upload_file(folder / name, self._bucket, name)
            else:
                self._s3.download_file(self._bucket, name, folder / name)

        with ThreadPoolExecutor(THREADS) as threads:
            list(threads.map(transfer, names))

    def remove(self):
        for page in self._s3.get_paginator("list_objects_v2").paginate(Bucket=self._bucket):
            keys = [{"Key": entry["Key"]} for entry in page["Contents"]]
            self._s3.delete_objects(Bucket=self._bucket, Delete={"Objects": keys})
        self._s3.delete_bucket(Bucket=self._bucket)

    def _aws(self, *arguments):
        command = [Path(sys.executable).with_name("aws"), "s3", *arguments, "--quiet"]
        subprocess.run(command, env=self._environment, check=True)


def compare(label, settings, source, method):
    names, copy = os.listdir(source), source.with_name("copy")
    endpoints = [Endpoint(*setting) for setting in settings]
    for is_upload in True, False:
        seconds = []
        for endpoint in endpoints:
            copy.mkdir()
            os.sync()
            started = time.perf_counter()
            method(endpoint, source if is_upload else copy, names, is_upload)
            seconds.append(time.perf_counter() - started)
            assert is_upload or len(filecmp.cmpfiles(source, copy, names, False)[0]) == len(names)
            shutil.rmtree(copy)
        ours, theirs = seconds
        name = f"{label}, {'up' if is_upload else 'down'}"
        print(f"{name:36} {ours:6.1f} s {theirs:6.1f} s {theirs / ours:5.2f}× the rate", flush=True)
    for endpoint in endpoints:
        endpoint.remove()


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", nargs=3)
    parser.add_argument("--mib", type=int, default=2048, help="of the large file")
    parser.add_argument("--files", type=int, default=10_000, help="of 4 KiB")
    options = parser.parse_args()
    os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_DEFAULT_REGION="us-east-1")
    settings = [[os.environ[name] for name in NAMES], options.other]
    loads = {"one large file": [options.mib << 20], "small files": [4096] * options.files}
    for label, sizes in loads.items():
        with tempfile.TemporaryDirectory() as folder:
            (source := Path(folder, "source")).mkdir()
            for number, size in enumerate(sizes):
                with (source / str(number)).open("wb") as file:
                    for at in range(0, size, 1 << 20):
                        file.write(os.urandom(min(size - at, 1 << 20)))
            compare(f"boto3, {label}", settings, source, Endpoint.with_boto3)
            compare(f"AWS CLI, {label}", settings, source, Endpoint.with_cli)


if __name__ == "__main__":
    main()
