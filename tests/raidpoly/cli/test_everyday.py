import os
import subprocess
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from raidpoly.client import copying, parts, saving, upload
from raidpoly.client.download import Download
from raidpoly.client.errors import UnreachableError
from tests.live import COMMAND
from tests.rig import MIB, flip, noise
from tests.terminal import command_on

DATA = noise(16 * MIB)


@pytest.fixture
def run(served, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parts, "MAX_SEGMENT_BYTES", 5 * MIB)
    monkeypatch.setattr(saving, "RESUMABLE_BYTES", 5 * MIB)
    monkeypatch.setattr(upload, "PARALLEL_PARTS", 1)
    return command_on(served, tmp_path, monkeypatch)


def fill(s3, bucket, keys):
    for key in keys:
        s3.put_object(Bucket=bucket, Key=key, Body=b"" if key.endswith("/") else key.encode())


def contents(s3, bucket):
    keys = (item["Key"] for item in s3.list_objects_v2(Bucket=bucket).get("Contents", []))
    return {key: s3.get_object(Bucket=bucket, Key=key)["Body"].read().decode() for key in keys}


@pytest.mark.parametrize("change", [None, "time", "content", "aborted"])
def test_an_upload_goes_on_with_the_parts_that_still_fit(run, s3, bucket, monkeypatch, change):
    Path("tree").mkdir()
    (file := Path("tree/file")).write_bytes(DATA)
    send, sent = upload.Upload._send, []

    async def cut_at_the_third(self, part, query, headers):
        sent.append(int(query["partNumber"]))
        if len(sent) == 3:
            raise UnreachableError("The line is down.")
        return await send(self, part, query, headers)

    monkeypatch.setattr(upload.Upload, "_send", cut_at_the_third)
    run("sync", "tree", f"s3://{bucket}", status=1)
    (begun,), time = s3.list_multipart_uploads(Bucket=bucket)["Uploads"], file.stat().st_mtime_ns
    if change == "aborted":
        s3.abort_multipart_upload(Bucket=bucket, Key="file", UploadId=begun["UploadId"])
    elif change:
        flip(file, 5)
        os.utime(file, ns=(time, time + (change == "time")))
    run("sync", "tree", f"s3://{bucket}")
    assert sent[3:] == {None: [3, 4], "content": [1, 3, 4]}.get(change, [1, 2, 3, 4])
    assert s3.get_object(Bucket=bucket, Key="file")["Body"].read() == file.read_bytes()
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)
    assert not any(Path("cache/raidpoly/uploads").iterdir())


@pytest.mark.parametrize("change", [None, "draft", "object"])
def test_a_download_goes_on_and_never_joins_two_contents(run, s3, bucket, monkeypatch, change):
    Path("file").write_bytes(wanted := DATA)
    run("put", "file", bucket)
    chunks, fetched, limit = Download.__aiter__, [], [10 * MIB]

    async def cut_at_the_limit(self):
        async for chunk in chunks(self):
            if sum(fetched) > limit[0]:
                raise UnreachableError("The line is down.")
            fetched.append(len(chunk))
            yield chunk

    monkeypatch.setattr(Download, "__aiter__", cut_at_the_limit)
    run("get", f"{bucket}/file", "back/", status=1)
    (draft,), limit[0] = Path("back").iterdir(), 100 * MIB
    if change == "draft":
        flip(draft, 5)
    elif change == "object":
        s3.put_object(Bucket=bucket, Key="file", Body=(wanted := b"?" + DATA[1:]))
    run("sync", f"s3://{bucket}", "back")
    assert (os.listdir("back"), Path("back/file").read_bytes()) == (["file"], wanted)
    assert (sum(fetched) < 17 * MIB) == (change is None)


def test_cp_and_mv_name_things_as_put_does_and_move_no_data(run, s3, served, bucket):
    fill(s3, bucket, ["a", "d/", "d/x +%", "d/e/y", "d2"])
    data = {name for name, _ in served.rig.shards_on_disks() if not name[8]}
    for command, source, target in [
        ("cp", "a", "b"),
        ("mv", "b", "f/"),
        ("cp", "d", "f/"),
        ("mv", "d", "renamed"),
        ("mv", "renamed/e/", ""),
    ]:
        run(command, f"{bucket}/{source}", f"s3://{bucket}/{target}")
    assert contents(s3, bucket) == {
        "a": "a",
        "d2": "d2",
        "f/b": "a",
        "y": "d/e/y",
        "renamed/": "",
        "f/d/": "",
        "f/d/x +%": "d/x +%",
        "f/d/e/y": "d/e/y",
        "renamed/x +%": "d/x +%",
    }
    run("cp", f"{bucket}/f/b", f"{bucket}-new")
    assert contents(s3, f"{bucket}-new") == {"b": "a"}
    assert {name for name, _ in served.rig.shards_on_disks() if not name[8]} == data


def test_a_move_that_would_overwrite_its_own_sources_is_refused(run, s3, bucket):
    fill(s3, bucket, ["a", "d/x", "d/d/x"])
    before = contents(s3, bucket)
    for source, target in ("a", "a"), ("a", ""), ("d", "d"), ("d", "d/e"), ("d/", ""), ("no", "b"):
        run("mv", f"{bucket}/{source}", f"{bucket}/{target}", status=1)
    assert contents(s3, bucket) == before


def test_two_opposite_moves_leave_one_of_the_two(run, s3, bucket, monkeypatch):
    fill(s3, bucket, ["a"])
    delete = copying.delete_if_unchanged

    async def after_the_other_has_copied(transport, *arguments):
        await copying.copy(transport, (bucket, "b"), (bucket, "a"), arguments[2])
        try:
            await delete(transport, *arguments)
        finally:
            s3.delete_object(Bucket=bucket, Key="b")

    monkeypatch.setattr(copying, "delete_if_unchanged", after_the_other_has_copied)
    assert "written again" in run("mv", f"{bucket}/a", f"{bucket}/b", status=1).stderr
    assert contents(s3, bucket) == {"a": "a"}


def test_du_adds_up_each_folder(run, s3, bucket):
    fill(s3, bucket, ["top", "d/a", "d/e/bb", "d/e/f/c", "d2/x"])
    report = run.json("du", f"{bucket}/d")
    assert (report["objects"], report["size_bytes"]) == (3, 16)
    assert report["folders"] == [{"name": f"{bucket}/d/e/", "objects": 2, "size_bytes": 13}]
    assert {"name": bucket, "objects": 5, "size_bytes": 23} in run.json("du")["folders"]
    assert run.json("du", f"{bucket}/top")["size_bytes"] == 3
    run("du", f"{bucket}/absent", status=1)


def test_a_shared_link_opens_one_object_and_no_other(run, s3, bucket):
    fill(s3, bucket, [key := "größe +%?#", "other"])
    (link,) = run("share", f"{bucket}/{key}", "--expires", "90m").stdout.splitlines()
    assert "X-Amz-Expires=5400&" in link
    with urllib.request.urlopen(link) as answer:
        assert answer.read().decode() == key
    with pytest.raises(urllib.error.HTTPError, match="403") as refusal:
        urllib.request.urlopen(f"{link.rpartition('/')[0]}/other?{link.partition('?')[2]}")
    refusal.value.close()
    assert "7d" in run("share", f"{bucket}/other", "--expires", "8d", status=2).stderr
    assert not run("share", f"{bucket}/absent", status=1).stdout


def test_bash_completes_commands_buckets_and_keys(run, s3, bucket):
    fill(s3, bucket, ["photos/cat", "photos/cow", "plan"])
    script = f"""
        eval "$(_RAIDPOLY_COMPLETE=bash_source {COMMAND})"
        ask() {{
            COMP_WORDS=(raidpoly "$@") COMP_CWORD=$# COMPREPLY=()
            _raidpoly_completion {COMMAND}; echo "${{COMPREPLY[*]}}"
        }}
        ask sy
        ask bucket remove {bucket[:-1]}
        ask get {bucket}/p
        ask sync . s3://{bucket}/ph
        AWS_ENDPOINT_URL=http://127.0.0.1:1 ask get b
    """
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    command, buckets, keys, folder, nothing = done.stdout.splitlines()
    assert (command, bucket in buckets.split(), nothing, done.stderr) == ("sync", True, "", "")
    assert keys == f"{bucket}/photos/ {bucket}/plan"
    assert folder.split() == [f"s3://{bucket}/photos/{name}" for name in ("", "cat", "cow")]
