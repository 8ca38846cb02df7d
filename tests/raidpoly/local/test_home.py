import json
import shutil
import subprocess
import sys

import msgspec
import pytest

from raidpoly.client.home import Home, HomeError
from raidpoly.errors import NewerFormatError, RaidpolyError
from raidpoly.filesystem import redundant_file
from raidpoly.filesystem.devices import sharing_a_device
from raidpoly.local import disks
from raidpoly.local.processes import Processes
from raidpoly.shards.marker import read_marker
from raidpoly.shards.profile import Profile

SMALL = Profile(2, 1)


@pytest.fixture
def home(tmp_path):
    return Home(tmp_path / "home")


@pytest.fixture
def paths(tmp_path):
    return [tmp_path / name for name in "abc"]


def test_secrets_are_private_to_their_owner(home):
    config = disks.create_home(home)
    assert home.config_file.stat().st_mode & 0o777 == 0o600
    assert config.secret_key not in repr(config)
    assert [disk.node for disk in home.load().disks] == [f"node{n}" for n in range(1, 7)]


def test_one_unusable_directory_leaves_all_unformatted(home, paths):
    paths[2].mkdir()
    (paths[2] / "thesis.tex").touch()
    with pytest.raises(RaidpolyError, match="not empty"):
        disks.create_home(home, paths, SMALL)
    assert not home.exists()
    assert not any(map(read_marker, paths))


@pytest.mark.parametrize(
    ("names", "complaint"),
    [("a b", "needs 3 disks"), ("a b a", "overlap"), ("a b a/c", "overlap"), ("a b home", "home")],
)
def test_directories_must_be_enough_and_apart(home, tmp_path, names, complaint):
    with pytest.raises(HomeError, match=complaint):
        disks.create_home(home, [tmp_path / name for name in names.split()], SMALL)


def test_used_disks_are_adopted_and_never_formatted(home, paths, tmp_path):
    old = disks.create_home(Home(tmp_path / "lost"), paths, SMALL)
    with pytest.raises(HomeError, match="raidpoly recover"):
        disks.create_home(home, paths, SMALL)
    new = disks.adopt_disks(home, paths[::-1], SMALL, {old.disks[1].id: "node2"})
    assert new.cluster_id == old.cluster_id
    assert new.secret_key != old.secret_key
    assert [(d.node, d.id) for d in new.disks] == [
        (node, disk.id)
        for node, disk in zip(["node3", "node2", "node4"], old.disks[::-1], strict=True)
    ]


def test_a_moved_disk_is_followed_and_a_strange_directory_refused(home, paths, tmp_path):
    config = disks.create_home(home, paths, SMALL)
    shutil.move(paths[0], tmp_path / "moved")
    disks.follow_disks(config, [tmp_path / "moved", paths[1]])
    assert (config.disks[0].node, config.disks[0].path) == ("node1", str(tmp_path / "moved"))
    with pytest.raises(HomeError, match="disk add"):
        disks.follow_disks(config, [tmp_path / "new"])


def test_a_newer_or_damaged_config_is_refused_by_name(home):
    fields = msgspec.to_builtins(disks.create_home(home))
    home.config_file.write_bytes(redundant_file.encode(fields | {"format": 3}))
    with pytest.raises(NewerFormatError):
        home.load()
    unproven = redundant_file.encode(fields).replace(b'"format":2', b'"format":3').decode()
    del fields["cluster_id"]
    home.spare_config_file.unlink()
    for text in json.dumps(fields), "{", "", unproven:
        home.config_file.write_text(text)
        with pytest.raises(HomeError, match="damaged"):
            home.load()


def test_a_home_that_has_lost_its_config_is_not_taken_for_a_new_one(home):
    config = disks.create_home(home)
    home.config_file.unlink()
    assert home.exists() and home.load() == config
    for file in home.config_file, home.spare_config_file:
        file.unlink()
    home.catalog_file.touch()
    with pytest.raises(HomeError, match="raidpoly recover"):
        disks.create_home(home, [home.path.parent / f"new{number}" for number in range(6)])
    assert not home.exists()


def test_a_config_is_mended_from_any_good_copy(home):
    config = disks.create_home(home)
    good = home.config_file.read_bytes()
    flipped = [good[:at] + bytes([good[at] ^ 1]) + good[at + 1 :] for at in (0, 70, 200, -9)]
    for content in *flipped, bytes(4096) + good[4096:], good[:-1], good[:4096], good[:20]:
        home.config_file.write_bytes(content)
        assert home.load() == config
        assert home.config_file.read_bytes() == good
    assert home.config_file.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("rot", [{}, {"format": 3}, {"cluster_id": "0123456789abcdef"}])
def test_a_released_config_opens_unchanged_and_the_disks_correct_its_id(home, rot):
    config = disks.create_home(home)
    released = json.dumps(msgspec.to_builtins(config) | {"format": 1} | rot)
    home.config_file.write_text(released)
    assert home.load() == config
    assert home.config_file.read_text() == released


def test_a_rotten_process_id_never_leads_to_a_stranger(home):
    processes, sleep = Processes(home), ["-c", "import time; time.sleep(60)"]
    with home.locked():
        processes.spawn("node1", sleep, {})
    pid = processes.pid("node1")
    with subprocess.Popen([sys.executable, *sleep], start_new_session=True) as stranger:
        try:
            for content in b"", bytes(6), b"\xff12\n", b"%d\n" % stranger.pid:
                (home.run_directory / "node1.pid").write_bytes(content)
                assert processes.running() == {"node1": pid}
            for name in home.run_directory.glob("node1.pid.*"):  # As the released launcher left it.
                name.unlink()
            assert processes.running() == {"node1": pid}
            processes.end(["node1"], kill=True)
            assert processes.running() == {} and stranger.poll() is None
        finally:
            stranger.kill()
            for child in processes._children:
                child.kill()


def test_only_directories_of_one_device_are_grouped(tmp_path):
    (tmp_path / "a").mkdir()
    together = [str(tmp_path), str(tmp_path / "a")]
    assert sharing_a_device([*together, "/dev", tmp_path / "absent"]) == [together]


def test_a_process_id_left_in_a_file_is_never_signalled(home):
    processes = Processes(home)
    with home.locked():
        processes.spawn("bystander", ["-c", "import time; time.sleep(60)"], {})
    try:
        pid = processes.pid("bystander")
        (home.run_directory / "node1.pid").write_text(f"{pid}\n")
        processes.end(["node1"], kill=True)
        assert processes.running() == {"bystander": pid}
    finally:
        processes.end(["bystander"])
    assert processes.running() == {}
