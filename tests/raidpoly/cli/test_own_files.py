"""The commands never store a cluster inside itself, nor replace or delete its files."""

import os
import shutil
from pathlib import Path

import pytest

from raidpoly.shards.marker import MARKER, format_disk
from tests.live import Cli, Live

HOME, DISK = "the home of this cluster", "a disk of this cluster"


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    """A user's directory that holds a running cluster, and every other way to reach its files."""
    root = tmp_path_factory.mktemp("user")
    cli = Cli(root / ".local" / "raidpoly")
    try:
        disks = root / "disks" / "a", root / "disks" / "b"
        cli("up", "--detach", "--profile=1+1", "--key-file", root / "secret", *disks)
        (root / "notes.txt").write_text("mine")
        (root / "key-link").symlink_to(cli.home.config_file)
        (root / "marker-link").symlink_to(root / "disks" / "a" / MARKER)
        (root / "disk-link").symlink_to(root / "disks" / "a")
        format_disk(root / "unlisted", cli.home.load().cluster_id)
        (root / "other").mkdir()
        foreign = tmp_path_factory.mktemp("foreign")
        format_disk(foreign, "0123456789abcdef")
        shutil.copy(foreign / MARKER, root / "other")
        yield root, Live(cli.cluster)
    finally:
        cli.cluster.stop(kill=True)


def skipped(report, root):
    return {os.path.relpath(each["name"], root): each["reason"] for each in report["skipped"]}


@pytest.mark.parametrize("bucket", ["local", "remote"])
def test_a_tree_is_stored_without_the_cluster_that_it_holds(user, bucket, tmp_path):
    root, run = user
    env = {}
    if bucket == "remote":
        run("bucket", "create", bucket)
        key = run.json("key", "create", "--bucket", bucket)
        env = run.aws_env | {"RAIDPOLY_HOME": str(tmp_path)}
        env |= {"AWS_ACCESS_KEY_ID": key["access_key"], "AWS_SECRET_ACCESS_KEY": key["secret_key"]}
    report = run.json("put", root, f"{bucket}/me", env=env)
    stored = [entry["key"] for entry in run.json("ls", "-r", bucket)]
    # Only the home says which file is the key file.
    key_file = {"secret": "it is the key file of this cluster"} if bucket == "local" else {}
    assert stored == ["me/notes.txt", f"me/other/{MARKER}", *["me/secret"] * (not key_file)]
    assert skipped(report, root) == key_file | {
        ".local/raidpoly": f"it is {HOME}",
        "disks/a": f"it is {DISK}",
        "disks/b": f"it is {DISK}",
        "unlisted": f"it is {DISK}",
        "key-link": f"it is in {HOME}",
        "marker-link": f"it is in {DISK}",
        "disk-link": "it is a link, and not to a file",
    }


@pytest.mark.parametrize(
    "path", [".local/raidpoly", "key-link", "disk-link/", f"disk-link/{MARKER}"]
)
def test_the_clusters_files_are_left_out_when_they_are_named(user, path):
    root, run = user
    done = run("put", path, "named", cwd=root)
    assert f"Skipped: {Path(path)}: it is" in done.stderr and "Stored 0 objects" in done.stdout


def test_a_hard_link_to_the_key_is_left_out(user, tmp_path):
    _, run = user
    os.link(run.home.config_file, tmp_path / "twin")
    assert skipped(run.json("put", tmp_path, "twins"), tmp_path) == {"twin": f"it is in {HOME}"}


@pytest.mark.parametrize("through", ["home", "variables"])
def test_the_clusters_files_are_not_replaced_or_deleted_by_what_is_fetched(user, through, tmp_path):
    """Last in its file, since it empties the user's directory."""
    root, run = user
    env, bucket = run.aws_env if through == "variables" else {}, f"from-{through}"
    own = ["secret", f"disks/a/{MARKER}", ".local/raidpoly/cluster.json"]
    before = [(root / name).read_bytes() for name in own]
    (tmp_path / "other").write_text("of an earlier cluster")
    run("put", tmp_path / "other", f"{bucket}/notes.txt")
    run("sync", f"s3://{bucket}", root, "--delete", env=env)
    assert [(root / name).read_bytes() for name in own] == before
    for name in own:
        run("cp", f"{bucket}/notes.txt", f"{bucket}/{name}")
    run("sync", f"s3://{bucket}", root, env=env)
    assert len(run.json("get", bucket, root, env=env, status=1)["failures"]) == len(own)
    for target in root, root / "secret":
        assert "key file" in run("get", f"{bucket}/secret", target, env=env, status=1).stderr
    assert [(root / name).read_bytes() for name in own] == before
