import json
import shutil

import pytest

from raidpoly.errors import NewerFormatError, RaidpolyError
from raidpoly.local import disks
from raidpoly.local.home import Home, HomeError
from raidpoly.local.processes import Processes
from raidpoly.profile import Profile
from raidpoly.shards.marker import read_marker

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
    disks.create_home(home)
    fields = json.loads(home.config_file.read_text())
    home.config_file.write_text(json.dumps(fields | {"format": 2}))
    with pytest.raises(NewerFormatError):
        home.load()
    del fields["cluster_id"]
    for text in json.dumps(fields), "{", "":
        home.config_file.write_text(text)
        with pytest.raises(HomeError, match="damaged"):
            home.load()


def test_only_directories_of_one_device_are_grouped(tmp_path):
    (tmp_path / "a").mkdir()
    together = [str(tmp_path), str(tmp_path / "a")]
    assert disks.sharing_a_device([*together, "/dev", tmp_path / "absent"]) == [together]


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
