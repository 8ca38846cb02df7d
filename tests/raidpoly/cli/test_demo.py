import hashlib
import os
import re
from pathlib import Path

import pytest

from raidpoly.local.demo import MIN_BYTES
from tests.rig import noise

README = Path(__file__).parents[3] / "README.md"


def comparable(output):
    """Without the digest and the order of the nodes, which vary, and the spaces that end lines."""
    return re.sub(r"(?<=node)\d|[0-9a-f]{16}| +$", "", output, flags=re.MULTILINE)


def test_the_demo_reads_back_after_each_blow_and_leaves_nothing(cli, tmp_path):
    shown = cli("demo", env={"TMPDIR": str(tmp_path)}).stdout
    assert shown.count("✓ identical") == 5
    assert shown.count("offline") == 2
    assert "6 damaged shards" in shown
    assert not os.listdir(tmp_path)
    excerpt = re.search(r"```text\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[1]
    for step in comparable(excerpt).split("\n\n"):
        assert step in comparable(shown)


def test_the_smallest_file_survives_and_a_smaller_is_refused(cli, tmp_path):
    path = tmp_path / "file"
    path.write_bytes(data := noise(MIN_BYTES))
    scenes = cli.json("demo", path)["scenes"]
    assert {scene["sha256"] for scene in scenes} == {hashlib.sha256(data).hexdigest(), None}
    assert scenes[4]["states"] == ["damaged"] * 6
    path.write_bytes(data[1:])
    assert f"{MIN_BYTES} bytes" in cli("demo", path, status=2).stderr


@pytest.mark.parametrize(
    ("command", "fault", "logged"),
    [
        ("demo", "sys.exit('this node is broken')", "this node is broken"),
        ("demo", "os.rename = os.replace = os.link = None", "TypeError"),
        ("simulate drill --profile 1+1", "sys.exit('this node is broken')", "this node is broken"),
    ],
    ids=["at the start", "on the way", "a drill"],
)
def test_a_failed_trial_keeps_the_logs_that_it_points_to(cli, tmp_path, command, fault, logged):
    (scratch := tmp_path / "scratch").mkdir()
    (tmp_path / "sitecustomize.py").write_text(
        f"import os, sys\nif 'nodes' in sys.orig_argv:\n    {fault}\n"
    )
    env = {"TMPDIR": str(scratch), "PYTHONPATH": str(tmp_path)}
    paths = re.findall(rf"{scratch}[^\s)]*", cli(*command.split(), env=env, status=1).stderr)
    (kept,) = scratch.iterdir()
    assert paths and all(os.path.exists(path) for path in paths if "/disk" not in path)
    assert any(path.startswith(str(kept)) for path in paths)
    assert {path.suffix for path in kept.iterdir()} == {".log"}
    assert any(logged in path.read_text() for path in kept.iterdir())
