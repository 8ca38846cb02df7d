"""The commands, as processes, against a cluster inside the test."""

import asyncio
import os
from datetime import UTC, datetime

import pytest

import raidpoly
from tests.rig import noise
from tests.s3 import ADMINISTRATOR


@pytest.fixture
def run(cli, served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments, key=ADMINISTRATOR, **options):
        names = "AWS_ENDPOINT_URL", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"
        return cli(
            *arguments, env=dict(zip(names, [served.rig.url, *key[:2]], strict=True)), **options
        )

    return run


def tree(root):
    """Each file's bytes and time, and each directory."""
    return {
        str(path.relative_to(root)): path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns)
        for path in root.rglob("*")
    }


def test_one_restore_undoes_what_a_key_that_writes_did_to_a_tree(run, served, tmp_path):
    home = tmp_path / "files"
    (home / "empty").mkdir(parents=True)
    (home / "größe").mkdir()
    for number, name in enumerate(["a+b.txt", "nothing", "größe/<large>.jpg", "größe/small"]):
        (home / name).write_bytes(noise([9, 0, 5 << 20, 70_000][number], number))
        os.utime(home / name, (0, 1_500_000_000 + number))
    assert "for 90 days" in run("bucket", "create", "photos", "--keep-versions", "90d").stdout
    run("put", home, "photos/2024")
    then, key = datetime.now(UTC).isoformat(), served.new_key("read-write", buckets=["photos"])
    s3 = served.client(key)
    for item in s3.list_objects_v2(Bucket="photos")["Contents"]:
        s3.put_object(Bucket="photos", Key=item["Key"], Body=b"scrambled")
    run("rm", "-r", "photos", key=key)
    s3.put_object(Bucket="photos", Key="2024/ransom note", Body=b"pay")
    assert "admin key" in run("rm", "-r", "--all-versions", "photos", key=key, status=1).stderr

    run("get", "photos/2024", "past", "--at", then, key=key)
    said = run("restore", "photos/2024", "--at", then, key=key).stdout
    assert then.replace("T", " ") in said and "back 5 objects, reverted 0 and deleted 1" in said
    run("get", "photos/2024", "restored")
    served.run(served.rig.cluster.members_recorder.record())
    run("rescue", *map(served.rig.directory, range(3)), "--to", "rescued", "--at", then)
    for copy in "past", "restored", "rescued/photos/2024":
        assert tree(tmp_path / copy) == tree(home)
    assert "5.1 MiB  on, keeps 90d" in run("bucket", "list").stdout


def test_a_listed_time_or_id_fetches_that_version_and_a_lock_keeps_it(run, s3):
    run("bucket", "create", "vault", "--lock", "compliance:30d")
    for body in b"one", b"two":
        s3.put_object(Bucket="vault", Key="key", Body=body)
    s3.delete_object(Bucket="vault", Key="key")
    marker, _, first = (
        line.split() for line in run("ls", "vault", "--versions").stdout.splitlines()
    )
    assert marker[2] == "deleted"
    assert run("get", "vault/key", "-", "--version", first[4]).stdout == "one"
    assert run("get", "vault/key", "-", "--at", " ".join(first[:2])).stdout == "one"
    assert "compliance, until" in run("stat", "vault/key", "--version", first[4]).stdout
    assert "compliance" in run("rm", "vault/key", "--all-versions", status=1).stderr
    assert s3.list_object_versions(Bucket="vault")["DeleteMarkers"][0]["IsLatest"]


def test_the_client_reads_the_past_and_refuses_to_guess_it(served, s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})

    async def work():
        keys = {"access_key": ADMINISTRATOR[0], "secret_key": ADMINISTRATOR[1]}
        async with raidpoly.Client(served.rig.url, **keys) as store:
            for body in b"1", b"22", b"333":
                await store.put(bucket, "key", body)
            third, second, first = [entry async for entry in store.versions(bucket)]
            assert (await store.stat(bucket, "key", at=second.modified)).version == second.version
            await store.delete(bucket, "key", version=second.version)
            with pytest.raises(raidpoly.RequestError, match="not known"):
                await store.get(bucket, "key", at=second.modified)
            with pytest.raises(raidpoly.NotFoundError):
                await store.stat(bucket, "key", at="1 hour ago")
            assert (await store.restore(bucket, "key", at=first.modified)).reverted == 1
            assert await store.get(bucket, "key") == b"1"
            assert await store.get(bucket, "key", version=third.version) == b"333"

    asyncio.run(work())
