"""Copies the tree named first to the path named second, through the bucket awscrt."""

import itertools
import os
import sys
from pathlib import Path
from urllib.parse import quote, urlsplit

from awscrt import auth, http, s3

source, target = map(Path, sys.argv[1:])
keys = os.environ["AWS_ACCESS_KEY_ID"], os.environ["AWS_SECRET_ACCESS_KEY"]
client = s3.S3Client(
    region="us-east-1",
    tls_mode=s3.S3RequestTlsMode.DISABLED,
    signing_config=s3.create_default_s3_signing_config(
        region="us-east-1", credential_provider=auth.AwsCredentialsProvider.new_static(*keys)
    ),
    part_size=5 << 20,
)


def transfer(method, key, headers=(), **options):
    headers = [("Host", urlsplit(os.environ["AWS_ENDPOINT_URL"]).netloc), *headers]
    request = http.HttpRequest(method, quote(f"/awscrt/{key}"), http.HttpHeaders(headers))
    kind = s3.S3RequestType[f"{method}_OBJECT"]
    client.make_request(type=kind, request=request, **options).finished_future.result(100)


files = sorted(path for path in source.rglob("*") if path.is_file())
assert not all(file.stat().st_size for file in files), "An empty object is the hard case."
for file, algorithm in zip(files, itertools.cycle(s3.S3ChecksumAlgorithm)):
    key = file.relative_to(source)
    transfer(
        "PUT",
        key,
        [("Content-Length", str(file.stat().st_size))],
        send_filepath=str(file),
        checksum_config=s3.S3ChecksumConfig(algorithm, s3.S3ChecksumLocation.TRAILER),
    )
    (target / key).parent.mkdir(parents=True, exist_ok=True)
    validation = s3.S3ChecksumConfig(validate_response=True)
    transfer("GET", key, recv_filepath=str(target / key), checksum_config=validation)
