import os

import pytest

from raidpoly.filesystem import object_files


def write(target, key, content=b"new", mtime_ns=None):
    with object_files.writing_under(target, key, mtime_ns) as file:
        file.write(content)


@pytest.mark.parametrize(
    "key", ["../out", "a/../../out", "/out", "a//b", "./a", "a/", "", "..", "a\0b", "é" * 128]
)
def test_a_key_that_is_no_plain_path_writes_nothing(tmp_path, key):
    with pytest.raises(object_files.UnsafeKeyError):
        write(tmp_path / "target", key)
    assert not list(tmp_path.iterdir())


def test_links_below_the_target_are_never_followed(tmp_path):
    target, outside = tmp_path / "target", tmp_path / "outside"
    target.mkdir()
    outside.mkdir()
    (outside / "file").write_bytes(b"old")
    (target / "directory").symlink_to(outside)
    (target / "file").symlink_to(outside / "file")
    with pytest.raises(object_files.UnsafeKeyError):
        write(target, "directory/file")
    write(target, "file")
    assert (outside / "file").read_bytes() == b"old"
    assert (target / "file").read_bytes() == b"new"


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path):
    write(tmp_path, "file", b"old")
    with pytest.raises(KeyboardInterrupt), object_files.writing_under(tmp_path, "file") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["file"]
    assert (tmp_path / "file").read_bytes() == b"old"


def test_a_file_and_a_directory_cannot_share_a_name(tmp_path):
    write(tmp_path, "a/b")
    for key in "a", "a/b/c":
        with pytest.raises(object_files.UnsafeKeyError):
            write(tmp_path, key)


def test_a_replaced_file_keeps_its_mode_and_gets_its_time(tmp_path):
    name = "n" * 255
    (tmp_path / name).touch(0o600)
    write(tmp_path, name, mtime_ns=1_234_567_890_123_456_789)
    found = (tmp_path / name).stat()
    assert (found.st_mode & 0o777, found.st_mtime_ns) == (0o600, 1_234_567_890_123_456_789)


@pytest.mark.parametrize(
    ("mtime_ns", "text"),
    [(0, "0"), (10**10, "10"), (1_500_000_000, "1.5"), (1, "0.000000001"), (-5 * 10**8, "-0.5")],
)
def test_times_are_decimal_seconds(mtime_ns, text):
    assert object_files.format_mtime(mtime_ns) == text
    assert object_files.parse_mtime(text) == mtime_ns


@pytest.mark.parametrize("text", ["", "soon", "nan", "1e99", "9" * 30, None])
def test_a_time_that_makes_no_sense_is_ignored(text):
    assert object_files.parse_mtime(text) is None
