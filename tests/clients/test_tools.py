"""Unmodified clients against a cluster of real processes."""

import asyncio
import io
import re
from importlib import resources
from pathlib import Path
from urllib.parse import urlsplit

import aiohttp
import pytest

from coordinator.api.s3 import checksums
from raidpoly.protocol import signing
from tests.nginx import proxying
from tests.rig import MIB, noise


def files_in(root):
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_boto3_transfers_large_files_with_default_settings(boto):
    data, fetched = noise(20 * MIB), io.BytesIO()
    boto.create_bucket(Bucket="boto3")
    boto.upload_fileobj(io.BytesIO(data), "boto3", "key")
    boto.copy({"Bucket": "boto3", "Key": "key"}, "boto3", "copy")
    boto.download_fileobj("boto3", "copy", fetched)
    assert fetched.getvalue() == data


def test_the_aws_cli_syncs_deletes_only_what_is_gone_and_copies_between_buckets(
    tool, boto, tree, tmp_path
):
    boto.create_bucket(Bucket="aws-copy")
    tool("aws", "s3", "mb", "s3://aws")
    tool("aws", "s3", "sync", tree, "s3://aws")
    (tree / "a+b").unlink()
    output = tool("aws", "s3", "sync", "--delete", "--size-only", "--page-size=3", tree, "s3://aws")
    assert re.findall(r"(upload|delete): (\S+)", output) == [("delete", "s3://aws/a+b")]
    tags = [{"Key": "kept", "Value": "yes"}]
    boto.put_object_tagging(Bucket="aws", Key="large", Tagging={"TagSet": tags})
    tool("aws", "s3", "cp", "--recursive", "s3://aws", "s3://aws-copy")
    tool("aws", "s3", "sync", "s3://aws-copy", tmp_path / "back")
    assert files_in(tmp_path / "back") == files_in(tree)
    assert boto.get_object_tagging(Bucket="aws", Key="large")["TagSet"] == tags
    assert boto.get_object_tagging(Bucket="aws-copy", Key="a")["TagSet"] == []


@pytest.mark.needs("rclone")
def test_rclone_syncs_and_checks(tool, cluster, tree):
    def rclone(*arguments):
        remote = {"RCLONE_S3_ENDPOINT": cluster.endpoint, "RCLONE_S3_PROVIDER": "Other"}
        return tool("rclone", "--s3-env-auth", "--retries=1", *arguments, **remote)

    rclone("sync", "--s3-upload-cutoff=6M", tree, ":s3:rclone")
    (tree / "B").unlink()
    (tree / "a b").write_bytes(b"changed")
    (tree / "é").touch()  # Which rclone records by copying the object onto itself.
    rclone("sync", tree, ":s3:rclone")
    for mode in [], ["--download"]:
        report = rclone("check", *mode, tree, ":s3:rclone")
        assert "0 differences found" in report and "12 matching files" in report
        assert "could not be checked" not in report


def test_s3cmd_round_trips_and_finds_its_md5s(tool, cluster, tree, tmp_path):
    host = cluster.endpoint.removeprefix("http://")
    s3cmd = ["s3cmd", "--no-ssl", f"--host={host}", f"--host-bucket={host}"]
    tool(*s3cmd, "mb", "s3://s3cmd")
    assert "WARNING" not in tool(
        *s3cmd, "sync", "--multipart-chunk-size-mb=5", f"{tree}/", "s3://s3cmd"
    )
    assert "MD5 sum:   d41d8cd98f00b204e9800998ecf8427e" in tool(*s3cmd, "info", "s3://s3cmd/a")
    assert "WARNING" not in tool(*s3cmd, "sync", "s3://s3cmd/", f"{tmp_path}/back/")
    assert files_in(tmp_path / "back") == files_in(tree)
    assert "removed" in tool(*s3cmd, "rb", "--recursive", "s3://s3cmd")


def test_pyarrow_writes_parquet_and_reads_columns_by_range(cluster):
    import pyarrow
    from pyarrow import fs, parquet

    store = fs.S3FileSystem(
        access_key=cluster.access_key,
        secret_key=cluster.secret_key,
        endpoint_override=cluster.endpoint,
        region="us-east-1",
        allow_bucket_creation=True,
    )
    table = pyarrow.table({"id": range(3000), "blob": [noise(4096, n) for n in range(3000)]})
    store.create_dir("pyarrow/year=2026")
    parquet.write_table(table, "pyarrow/year=2026/0.parquet", filesystem=store, row_group_size=700)
    assert parquet.read_table("pyarrow", filesystem=store, partitioning=None).equals(table)
    some = parquet.read_table(
        "pyarrow", filesystem=store, columns=["id"], filters=[("id", ">", 2997)]
    )
    assert some.to_pydict() == {"id": [2998, 2999]}


def test_s5cmd_moves_the_object_that_it_was_told_to(tool, cluster, tree, tmp_path):
    s5cmd = ["s5cmd", "--endpoint-url", cluster.endpoint, "--retry-count=0"]
    tool(*s5cmd, "mb", "s3://s5cmd")
    tool(*s5cmd, "cp", "--part-size=5", f"{tree}/", "s3://s5cmd/first/")
    tool(*s5cmd, "mv", "s3://s5cmd/first/a b", "s3://s5cmd/second/a b")
    tool(*s5cmd, "mv", "s3://s5cmd/first/*", "s3://s5cmd/second/")
    tool(*s5cmd, "sync", "s3://s5cmd/*", f"{tmp_path}/back/")
    assert files_in(tmp_path / "back/second") == files_in(tree)
    assert not (tmp_path / "back/first").exists()
    tool(*s5cmd, "rm", "s3://s5cmd/*")
    tool(*s5cmd, "rb", "s3://s5cmd")


def test_s3fs_round_trips_and_creates_exclusively(script, tree, tmp_path):
    script("s3fs", "with_s3fs.py", tree, tmp_path / "back")
    assert files_in(tmp_path / "back") == files_in(tree)


def test_awscrt_round_trips_files_of_every_size(script, boto, tree, tmp_path):
    boto.create_bucket(Bucket="awscrt")
    script("awscrt", "with_awscrt.py", tree, tmp_path / "back")
    assert files_in(tmp_path / "back") == files_in(tree)


@pytest.mark.needs("nginx")
def test_every_checksum_that_botocore_knows_is_checked_and_told_back(script, cluster, tmp_path):
    """botocore sends them as headers, and over TLS as trailers."""
    with proxying(tmp_path / "nginx", cluster.endpoint) as proxy:
        urls = cluster.endpoint, proxy.url
        output = script("awscrt", "with_checksums.py", *urls, AWS_CA_BUNDLE=proxy.authority)
    assert sorted(output.split()) == sorted(2 * list(checksums.TYPES))


def test_duckdb_writes_partitions_and_queries_them_by_glob(cluster, boto):
    import duckdb

    boto.create_bucket(Bucket="duckdb")
    (httpfs,) = Path(str(resources.files("duckdb_extension_httpfs"))).rglob("*.duckdb_extension")
    offline = {"autoinstall_known_extensions": False, "autoload_known_extensions": False}
    with duckdb.connect(config=offline) as db:
        db.load_extension(str(httpfs))
        db.execute(
            f"CREATE SECRET (TYPE s3, KEY_ID '{cluster.access_key}', SECRET '{cluster.secret_key}',"
            f" ENDPOINT '{urlsplit(cluster.endpoint).netloc}', URL_STYLE 'path', USE_SSL false)"
        )
        rows = "SELECT n, ['a b', 'a+b', 'é'][n % 3 + 1] AS kind FROM range(30000) AS numbers(n)"
        db.execute(f"COPY ({rows}) TO 's3://duckdb/a table' (FORMAT parquet, PARTITION_BY kind)")
        db.execute(f"COPY ({rows}) TO 's3://duckdb/rows+1.csv.gz'")
        for source in "a table/*/*.parquet", "rows+1.csv.gz":
            query = f"SELECT kind, count(*), min(n) FROM 's3://duckdb/{source}' GROUP BY ALL"
            found = sorted(db.execute(query).fetchall())
            assert found == [("a b", 10000, 0), ("a+b", 10000, 1), ("é", 10000, 2)]


async def test_256_large_uploads_at_once_all_succeed(cluster, boto):
    boto.create_bucket(Bucket="crowd")
    data, admitted = noise(MIB + 1), asyncio.Barrier(256)

    async def body():
        await admitted.wait()  # Passed only once every upload has had its 100 Continue.
        yield data

    async def upload(session, url):
        headers = {"content-length": str(len(data))}
        headers = signing.sign(
            cluster.connection.credentials, "PUT", url, headers, signing.UNSIGNED_PAYLOAD
        )
        async with session.put(url, headers=headers, data=body(), expect100=True) as reply:
            assert reply.status == 200, await reply.text()

    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await asyncio.gather(
            *(upload(session, f"{cluster.endpoint}/crowd/{n}") for n in range(256))
        )
    assert boto.get_object(Bucket="crowd", Key="255")["Body"].read() == data


@pytest.mark.needs("restic")
def test_restic_checks_and_restores_with_two_nodes_down(tool, cluster, tree, tmp_path):
    def restic(*arguments):
        repository = f"s3:{cluster.endpoint}/restic"
        return tool("restic", "--no-cache", "-r", repository, *arguments, RESTIC_PASSWORD="secret")

    restic("init")
    restic("backup", tree)
    cluster.cluster.kill("node2", "node5")
    try:
        # Two disks short, the cluster takes no writes, and a lock is one.
        assert "no errors were found" in restic("check", "--read-data", "--no-lock")
        restic("restore", "latest", "--no-lock", "--target", tmp_path / "back")
    finally:
        cluster.cluster.restart("node2", "node5")
    assert files_in(tmp_path / "back" / tree.relative_to("/")) == files_in(tree)
