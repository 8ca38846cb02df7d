import os
import pty
import signal
import subprocess
from pathlib import Path

import boto3
import pytest

from tests.live import wait_for
from tests.rig import MIB, noise


@pytest.fixture
def run(shared_live, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shared_live


@pytest.fixture(scope="module")
def s3(shared_live):
    return boto3.client(
        "s3",
        endpoint_url=shared_live.endpoint,
        aws_access_key_id=shared_live.access_key,
        aws_secret_access_key=shared_live.secret_key,
        region_name="us-east-1",
    )


def fill(s3, bucket, keys):
    s3.create_bucket(Bucket=bucket)
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=key.encode())


def keys_in(s3, bucket):
    return [item["Key"] for item in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


def snapshot(root):
    return {
        str(path.relative_to(root)): path.is_file() and (path.read_bytes(), path.stat().st_mtime_ns)
        for path in Path(root).rglob("*")
    }


def test_a_tree_comes_back_with_its_names_times_and_empty_directories(run):
    sizes = {"empty": 0, "a/b/größe 日本.txt": 5, "a/[red]%2F+?": 3 * MIB, ".hidden": 1}
    for name, size in sizes.items():
        path = Path("tree", name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(noise(size))
        os.utime(path, ns=(0, 10**18 + size))
    Path("tree/hollow").mkdir()
    assert run.json("put", "tree", "s3://trees")["objects"] == 5
    run("get", "s3://trees/tree", "copy")
    assert snapshot("copy") == snapshot("tree")
    listed = [entry["key"] for entry in run.json("ls", "trees/tree")]
    assert listed == ["tree/.hidden", "tree/a/", "tree/empty", "tree/hollow/"]
    assert "tree/a/b/größe 日本.txt" in run("ls", "-r", "trees").stdout


def test_a_file_gets_its_name_its_type_and_a_shard_map(run, s3):
    Path("note.txt").write_bytes(b"hello")
    Path("into").mkdir()
    run("put", "note.txt", "files/2025/")
    assert s3.head_object(Bucket="files", Key="2025/note.txt")["ContentType"] == "text/plain"
    run("get", "files/2025/note.txt", "into")
    assert Path("into/note.txt").read_bytes() == b"hello"
    shown = run("stat", "files/2025/note.txt").stdout
    assert all(disk.path in shown and disk.id in shown for disk in run.cluster.disks)
    assert "files" in [bucket["name"] for bucket in run.json("ls")]


def test_pipes_carry_objects_both_ways(run):
    data = noise(17 * MIB)
    run("put", "-", "pipes/stream", input=data, text=False)
    assert run("get", "pipes/stream", "-", text=False).stdout == data
    assert "segment" in run("stat", "pipes/stream").stdout
    with run.popen("get", "pipes/stream", "-", stdout=-1, stderr=-1) as reader:
        assert reader.stdout.read(10) == data[:10]
        reader.stdout.close()
        assert reader.stderr.read() == b""
    assert "No space left" in run("get", "pipes/stream", "/dev/full", status=1).stderr


def test_a_download_that_is_cut_off_leaves_no_file(run, s3):
    s3.create_bucket(Bucket="halted")
    s3.put_object(Bucket="halted", Key="key", Body=bytes(64 * MIB))
    with run.popen("get", "halted/key", stderr=subprocess.DEVNULL) as reader:
        wait_for(os.listdir)
        reader.terminate()
    assert (reader.returncode, os.listdir()) == (130, [])
    with run.popen("get", "halted/key", "-", stdout=subprocess.PIPE) as stalled:
        stalled.stdout.read(1)
        stalled.terminate()
        assert stalled.wait(30) == -signal.SIGTERM


def test_no_key_leads_outside_the_target_or_moves_the_cursor(run, s3, tmp_path):
    odd = ["../outside", f"{tmp_path}/absolute", "a/../../outside", "x" * 300]
    fill(s3, "odd", [*odd, "plain", "title\x1b]0;x\x07"])
    report = run.json("get", "odd", "target", status=1)
    assert sorted(failure["name"] for failure in report["failures"]) == sorted(odd)
    assert sorted(snapshot(".")) == ["target", "target/plain", "target/title\x1b]0;x\x07"]
    assert "title\\x1b]0;x\\x07" in run("ls", "odd").stdout
    run("get", "odd/../outside", "named")
    assert Path("named").read_text() == "../outside"


def test_what_cannot_be_put_is_named_and_the_rest_is_stored(run, s3):
    Path("tree").mkdir()
    Path("tree/good").touch()
    Path("tree/loop").symlink_to(".")
    Path(os.fsdecode(b"tree/caf\xe9")).touch()
    os.mkfifo("tree/pipe")
    report = run.json("put", "tree", "mixed/renamed", status=1)
    assert sorted(skipped["name"] for skipped in report["skipped"]) == ["tree/loop", "tree/pipe"]
    assert "UTF-8" in report["failures"][0]["reason"]
    assert keys_in(s3, "mixed") == ["renamed/good"]


def test_rm_takes_a_folder_only_when_told_and_never_its_neighbours(run, s3):
    fill(s3, "doomed", ["one", "photos/a", "photos/b/c", "photos2"])
    assert "-r" in run("rm", "doomed/photos", "doomed/one", status=1).stderr
    assert run.json("rm", "-r", "doomed/photos")["objects"] == 2
    assert keys_in(s3, "doomed") == ["photos2"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_an_upload_that_is_cut_off_leaves_nothing_visible(run, s3, number):
    bucket = f"cut-{number:d}"
    with run.popen("put", "-", f"{bucket}/key", stdin=-1, stderr=-1) as writer:
        # More than all the parts in flight can hold, so that some have been stored.
        writer.stdin.write(bytes(70 * MIB))
        writer.stdin.flush()
        writer.send_signal(number)
        assert writer.wait(30) in (130, -signal.SIGKILL)
        assert b"Traceback" not in writer.stderr.read()
    assert keys_in(s3, bucket) == []
    uploads = s3.list_multipart_uploads(Bucket=bucket).get("Uploads", [])
    assert len(uploads) == (number == signal.SIGKILL)


def test_a_bar_is_drawn_on_a_terminal_only(run):
    Path("file").write_bytes(noise(MIB))
    assert run("put", "file", "bars").stderr == ""
    terminal, screen = pty.openpty()
    env = run.env | {"TERM": "xterm"}
    with run.popen("get", "bars/file", stdout=subprocess.DEVNULL, stderr=screen, env=env):
        os.close(screen)
    assert b"Fetching" in os.read(terminal, 1 << 16)
    os.close(terminal)


@pytest.mark.parametrize(
    ("arguments", "status", "hint"),
    [
        ("put absent bucket", 2, "does not exist"),
        ("put - bucket", 2, "needs a key"),
        ("put /dev/null Bad_Name", 1, "bucket"),
        ("get absent-bucket/key", 1, "no bucket"),
        ("rm bucket", 2, "-r"),
        ("ls /bucket", 2, "BUCKET/KEY"),
    ],
)
def test_mistakes_are_explained(run, arguments, status, hint):
    assert hint in run(*arguments.split(), status=status).stderr
    assert not os.listdir()
