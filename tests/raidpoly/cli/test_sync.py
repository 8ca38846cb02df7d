import errno
import os
import random
import shutil
import stat
import subprocess
from pathlib import Path

import pytest

from coordinator.catalog.namespace import files
from raidpoly.client import parts
from raidpoly.client.sync import local_side, spool
from raidpoly.filesystem import object_files
from tests.rig import MIB, noise
from tests.terminal import command_on


@pytest.fixture
def run(served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(files, "PAGE_FILES", 3)
    monkeypatch.setattr(spool, "SORTED_IN_MEMORY", 4)
    return command_on(served, tmp_path, monkeypatch)


def make(root, entries):
    """Bytes are a file, text is a link, and None is a folder."""
    for name, content in entries.items():
        (path := Path(root, name)).parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            path.mkdir(exist_ok=True)
        elif isinstance(content, str):
            path.symlink_to(content)
        else:
            path.write_bytes(content)


def look(root):
    found = {}
    for folder, folders, names in os.walk(root):
        for path in (Path(folder, name) for name in folders + names):
            status = path.lstat()
            content = (
                os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
            )
            time = None if stat.S_ISDIR(status.st_mode) else status.st_mtime_ns
            found[str(path.relative_to(root))] = status.st_mode, time, content
    return found


def keys(s3, bucket):
    return [item["Key"] for item in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def changes(report):
    return sorted((change["action"], change["name"]) for change in report["changes"])


def break_reading(monkeypatch, name, number):
    """The tests run as root, whom no mode stops."""

    def failing(real):
        def call(path, *arguments, **options):
            if str(path).rstrip("/").endswith(name):
                raise OSError(number, os.strerror(number))
            return real(path, *arguments, **options)

        return call

    monkeypatch.setattr(local_side.os, "scandir", failing(os.scandir))
    monkeypatch.setattr(parts, "open", failing(open), raising=False)


TREE = {
    "a": b"1",
    "a.b": b"22",
    "a b/größe 名前 +%?": b"333",
    "a-/empty": None,
    "private/script": b"#!",
    "link": "/etc/passwd",
    "up": "..",
    "not-a.rclonelink": b"a file",
    "zero": b"",
}


def test_a_tree_comes_back_whole_and_is_then_left_alone(run, s3, bucket):
    make("tree", TREE)
    os.chmod("tree/private/script", 0o750)
    os.chmod("tree/private", 0o700)
    there = f"s3://{bucket}/backup"
    assert run.json("sync", "tree", there)["objects"] == 10
    link = s3.get_object(Bucket=bucket, Key="backup/link.rclonelink")
    assert link["Body"].read() == b"/etc/passwd"
    assert (
        s3.head_object(Bucket=bucket, Key="backup/private/script")["Metadata"]["mode"] == "100750"
    )
    run("sync", there, "back")
    assert look("back") == look("tree")
    for flags in [], ["--checksum", "--delete"]:
        for sides in ("tree", there), (there, "back"), ("back", there):
            report = run.json("sync", *sides, *flags)
            assert (report["changes"], report["unchanged"]) == ([], 8)


def test_only_what_differs_is_sent_and_a_mode_moves_no_data(run, s3, bucket):
    make("tree", dict.fromkeys(["grown", "touched", "chmod", "disguised", "same"], b"old"))
    there = f"s3://{bucket}"
    run("sync", "tree", there)
    run("sync", there, "back")
    s3.put_object_tagging(
        Bucket=bucket, Key="chmod", Tagging={"TagSet": [{"Key": "a", "Value": "b"}]}
    )
    time = os.stat("tree/disguised").st_mtime_ns
    make("tree", {"grown": b"longer", "disguised": b"new"})
    os.utime("tree/disguised", ns=(time, time))
    os.utime("tree/touched", (5, 5))
    os.chmod("tree/chmod", 0o600)
    by_time = [("send", "grown"), ("send", "touched"), ("update", "chmod")]
    by_content = [
        ("send", "disguised"),
        ("send", "grown"),
        ("update", "chmod"),
        ("update", "touched"),
    ]
    for sides in ("tree", there), (there, "back"):
        assert changes(run.json("sync", *sides, "--dry-run")) == by_time
        assert changes(run.json("sync", *sides, "--checksum")) == by_content
    assert look("back") == look("tree")
    assert s3.get_object_tagging(Bucket=bucket, Key="chmod")["TagSet"]


def test_a_checksum_covers_objects_in_parts_that_another_client_sent(run, s3, bucket):
    make("tree", {"large": (data := noise(9 * MIB))})
    s3.upload_file("tree/large", bucket, "large")
    assert changes(run.json("sync", "tree", f"s3://{bucket}", "--checksum")) == [
        ("update", "large")
    ]
    make("tree", {"large": data[:-1] + b"?"})
    report = run.json("sync", "tree", f"s3://{bucket}", "--checksum", "--dry-run")
    assert changes(report) == [("send", "large")]


@pytest.mark.parametrize("seed", range(6))
def test_with_delete_any_tree_turns_into_any_other(run, bucket, seed):
    chance = random.Random(seed)
    make(".", {"outside/kept": b"kept"})
    outside = look("outside")

    def grow(folder, depth):
        Path(folder).mkdir()
        for name in chance.sample(["a", "a.", "a0", "a b", "b"], chance.randint(depth == 2, 4)):
            kind = chance.choice(["file", "link", "folder"][: 2 + (depth > 0)])
            if kind == "folder":
                grow(f"{folder}/{name}", depth - 1)
            else:
                target = os.path.abspath("outside")
                make(folder, {name: target if kind == "link" else chance.randbytes(3)})

    for _ in range(4):
        shutil.rmtree("tree", ignore_errors=True)
        grow("tree", 2)
        run("sync", "tree", f"s3://{bucket}", "--delete", "--force")
        run("sync", f"s3://{bucket}", "back", "--delete", "--force")
        assert (look("back"), look("outside")) == (look("tree"), outside)


def test_nothing_is_written_through_a_link_or_outside_the_target(run, s3, bucket):
    make(".", {"outside/file": b"kept", "back/dir": "../outside", "back/file": "../outside/file"})
    for key in "dir/file", "file", "../outside/file", "new/file":
        s3.put_object(Bucket=bucket, Key=key, Body=b"evil", Metadata={"mode": "104755"})
    s3.put_object(Bucket=bucket, Key="new.rclonelink", Body=b"../outside")
    before, report = look("outside"), run.json("sync", f"s3://{bucket}", "back", status=1)
    failed = sorted(failure["name"] for failure in report["failures"])
    assert failed == ["../outside/file", "dir/file", "new.rclonelink"]
    assert (look("outside"), look("back")["file"][0]) == (before, 0o100755)


def test_an_empty_source_deletes_nothing_without_force(run, s3, bucket):
    make(".", {"tree/file": b"1", "mount/lost+found": None, "mount/x.tmp": b"1"})
    run("sync", "tree", f"s3://{bucket}/backup")
    s3.put_object(Bucket=bucket, Key="backup2", Body=b"")
    for sides in ("mount", f"s3://{bucket}/backup"), (f"s3://{bucket}/typo", "tree"):
        assert "--force" in run("sync", *sides, "--delete", "--exclude", "*.tmp", status=1).stderr
    assert "no bucket" in run("sync", "s3://absent", "tree", "--delete", "--force", status=1).stderr
    assert "mounted" in run("sync", "absent", f"s3://{bucket}", "--delete", status=2).stderr
    run("sync", "mount", f"s3://{bucket}/backup", "--delete", "--force", "--dry-run")
    assert (keys(s3, bucket), os.listdir("tree")) == (["backup/file", "backup2"], ["file"])
    run("sync", "mount", f"s3://{bucket}/backup", "--delete", "--force", "--exclude", "*")
    assert keys(s3, bucket) == ["backup/file", "backup2"]
    run("sync", "mount/lost+found", f"s3://{bucket}/backup", "--delete", "--force")
    assert keys(s3, bucket) == ["backup2"]


def test_nothing_is_deleted_under_a_folder_that_cannot_be_read(run, s3, bucket, monkeypatch):
    make("tree", dict.fromkeys(["a/1", "a/b/2", "a.b", "gone", "pipe", "z"], b"1"))
    run("sync", "tree", f"s3://{bucket}")
    for name in "gone", "pipe":
        os.unlink(f"tree/{name}")
    os.mkfifo("tree/pipe")
    break_reading(monkeypatch, "tree/a", errno.EACCES)
    assert "denied" in run("sync", "tree", f"s3://{bucket}", "--delete", status=1).stderr
    assert keys(s3, bucket) == ["a.b", "a/1", "a/b/2", "pipe", "z"]


def test_a_renamed_file_keeps_its_old_name_if_the_new_one_is_refused(run, s3, bucket):
    make("tree", {"old": bytes(1000)})
    run("sync", "tree", f"s3://{bucket}")
    run("bucket", "set", bucket, "--quota", "1500")
    os.rename("tree/old", "tree/new")
    assert "quota" in run("sync", "tree", f"s3://{bucket}", "--delete", status=1).stderr
    assert keys(s3, bucket) == ["old"]


@pytest.mark.needs("git history")
def test_patterns_mean_what_they_mean_to_git_and_protect_both_sides(run, s3, bucket):
    names = [
        "a.log",
        "keep.log",
        "d/a.log",
        "build/x",
        "d/build/x",
        "build2",
        "top",
        "d/top",
        "d/e/f/deep",
        "c/keep.log",
    ]
    patterns = ["*.log", "!keep.log", "build/", "/top", "d/**/deep", "c"]
    make("tree", dict.fromkeys(names, b"1"))
    subprocess.run(["git", "init", "-q", "git"], check=True)
    listing = ["git", "--git-dir=git/.git", "--work-tree=tree", "ls-files", "--others"]
    wanted = subprocess.check_output([*listing, *(f"--exclude={p}" for p in patterns)], text=True)
    flags = ["--delete", *(f"--exclude={pattern}" for pattern in patterns)]
    s3.put_object(Bucket=bucket, Key="build/theirs", Body=b"1")
    run("sync", "tree", f"s3://{bucket}", *flags)
    assert {key for key in keys(s3, bucket) if key[-1] != "/"} == {*wanted.split(), "build/theirs"}
    before = look("tree")
    run("sync", f"s3://{bucket}", "tree", *flags)
    assert look("tree") == before


@pytest.mark.needs("rclone")
def test_rclone_and_sync_read_each_others_links_and_times(run, served, bucket):
    make("tree", {"file": b"1", "link": "file"})
    connection = f"endpoint='{served.rig.url}',provider=Other,env_auth=true"
    rclone = ["rclone", "copy", "--links", "--config", os.devnull]
    environment = {k: v for k, v in os.environ.items() if k != "AWS_CA_BUNDLE"}
    subprocess.run([*rclone, "tree", f":s3,{connection}:{bucket}/a"], check=True, env=environment)
    assert run.json("sync", "tree", f"s3://{bucket}/a")["changes"] == []
    run("sync", "tree", f"s3://{bucket}/b")
    subprocess.run([*rclone, f":s3,{connection}:{bucket}/b", "back"], check=True, env=environment)
    assert look("back") == look("tree")


@pytest.mark.parametrize("trouble", ["not UTF-8", "folder not UTF-8", "unreadable", "bad folder"])
def test_a_renamed_file_keeps_its_old_name_if_the_new_one_cannot_be_sent(
    run, s3, bucket, monkeypatch, trouble
):
    make("tree", {"old": b"the only good copy", "other": b"1"})
    run("sync", "tree", f"s3://{bucket}")
    names = {"not UTF-8": b"caf\xe9", "folder not UTF-8": b"caf\xe9/x", "bad folder": b"new/x"}
    os.renames(b"tree/old", b"tree/" + names.get(trouble, b"new"))
    break_reading(monkeypatch, "tree/new", errno.EIO)
    assert (
        "nothing was deleted" in run("sync", "tree", f"s3://{bucket}", "--delete", status=1).stderr
    )
    assert keys(s3, bucket) == ["old", "other"]


def test_a_name_that_changed_its_case_is_not_deleted_where_case_is_ignored(
    run, bucket, monkeypatch
):
    make("tree", {"file": b"1", "folder/file": b"2", "empty": None, "gone": b"3"})
    run("sync", "tree", f"s3://{bucket}")
    run("rm", f"{bucket}/gone")
    for name in "file", "folder", "empty":
        run("mv", f"{bucket}/{name}", f"{bucket}/{name.upper()}")
    wanted, split_key = look("tree"), object_files.split_key
    del wanted["gone"]
    # Kernels need not have such a file system. Every path that is written goes through this.
    monkeypatch.setattr(object_files, "split_key", lambda key: split_key(key.lower()))
    run("sync", f"s3://{bucket}", "tree", "--delete")
    assert look("tree") == wanted
