import shutil

import pytest

from coordinator.catalog import transfer
from raidpoly.client.home import Home
from raidpoly.errors import RaidpolyError
from raidpoly.local import key_files
from raidpoly.local.disks import adopt_disks
from raidpoly.shards.keys.key_file import KeyUnavailableError, create_key_file, read_key_file
from raidpoly.shards.profile import Profile
from tests.administration import Operator
from tests.encryption.looking import directories, files_with, shares_on
from tests.format import test_frozen_format_1 as frozen
from tests.format.independent_reader import read_cluster
from tests.rig import flip, noise, until


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_cluster_lives_under_a_key_file_and_its_successor(cli, tmp_path):
    disks = [tmp_path / "disks" / f"disk{number}" for number in range(3)]
    key, wrong, out = tmp_path / "cluster.key", tmp_path / "wrong.key", tmp_path / "out"
    (tmp_path / "file").write_bytes(data := noise(5000))
    create_key_file(wrong)
    up = ["up", *disks, "--profile", "2+1", "--detach", "--key-file"]
    assert "is on the disk" in cli(*up, disks[0] / "key", status=1).stderr
    assert "Copy it somewhere safe" in cli(*up, key).stderr
    assert key.stat().st_mode & 0o077 == 0
    cli("put", tmp_path / "file", "files/kept")
    assert "takes the key file" in cli("encryption", "status").stdout
    assert not any(map(shares_on, disks))
    cli("down")
    assert read_cluster(disks[1:], key) == {("files", "kept"): data}

    before, away = snapshot(tmp_path / "disks"), key.rename(tmp_path / "away")
    assert f"{key} is missing" in cli("up", "--detach", status=1).stderr
    assert "wrong key file" in cli("up", "--key-file", wrong, status=1).stderr
    assert "wrong key file" in cli("recover", "--key-file", wrong, status=1).stderr
    assert "key file is missing" in cli("rescue", *disks, "--to", out, status=1).stderr
    assert (snapshot(tmp_path / "disks"), key.exists()) == (before, False)

    away.rename(key)
    cli("up", "--detach")
    assert "never overwritten" in cli("encryption", "rotate", "--key-file", key, status=1).stderr
    assert cli.json("encryption", "rotate")["key_files"] == 2
    new = tmp_path / "cluster-2.key"
    cli("rescue", *disks, "--to", out, "--key-file", key)
    assert "newest key file" in cli("encryption", "retire", "--key-file", key, status=1).stderr
    cli("encryption", "retire")
    cli("down")
    shutil.rmtree(cli.home.path)
    assert "wrong key file" in cli("recover", *disks, "--key-file", key, status=1).stderr
    cli("recover", *disks, "--key-file", new)
    cli("up", "--detach")
    assert cli("get", "files/kept", "-", text=False).stdout == data


async def test_a_released_cluster_stays_plain_until_asked(cli, tmp_path):
    frozen.unpack("format-1.tar.xz", tmp_path)
    disks = [tmp_path / f"disk{number}" for number in range(1, 7)]
    needles = [b"overwritten", b"mirrored", b"text/plain"]
    needles += [data[:24] for data in frozen.OBJECTS.values() if len(data) > 100]
    quick = {"RAIDPOLY_GARBAGE_DELAY_SECONDS": "0", "RAIDPOLY_JOB_INTERVAL_SECONDS": "0.2"}
    cli("up", *disks, "--detach", env=quick, status=None)
    assert "raidpoly encryption enable" in cli("status", status=None).stdout
    assert files_with(needles, *disks)
    assert "Encrypted" in cli("encryption", "enable").stdout
    await until(lambda: not files_with(needles, *disks))
    frozen.assert_whole(frozen.client(cli))


async def test_a_key_file_that_never_came_into_use_locks_nobody_out(make_rig, tmp_path):
    rig = await make_rig(3, profile="2+1")
    await rig.close()
    home = Home(tmp_path / "home")
    adopt_disks(home, directories(rig, range(3)), Profile(2, 1), {})
    key_files.remember(home, tmp_path / "deleted")
    with key_files.offered(home, None):
        assert home.load().key_file_path is None


async def test_the_catalog_and_its_backups_hold_the_key_only_wrapped(make_rig, tmp_path):
    create_key_file(path := tmp_path / "key")
    rig = await make_rig(key_file=str(path))
    secret = rig.catalog.keyring.key.secret
    await transfer.back_up(rig.settings["catalog"], rig.root / "backup")
    assert not files_with([secret, secret.hex().encode(), read_key_file(path)], rig.root)
    assert not (await Operator(rig).status()).warnings
    path.unlink()
    assert "raidpoly encryption rotate" in (await Operator(rig).status()).warnings[0]
    await rig.stop_coordinator()
    create_key_file(other := tmp_path / "other")
    for given, message in (
        ("", "is missing"),
        (other, "wrong key file"),
        (tmp_path / "x", "missing"),
    ):
        with pytest.raises(KeyUnavailableError, match=message):
            await rig.start_coordinator(key_file=str(given))


def test_a_key_file_outlives_rot_and_editors_and_may_be_ones_own(tmp_path):
    create_key_file(path := tmp_path / "key")
    secret = read_key_file(path)
    with pytest.raises(RaidpolyError, match="never overwritten"):
        create_key_file(path)
    path.write_bytes(b"\xef\xbb\xbf" + path.read_bytes().replace(b"\n", b"\r\n"))
    flip(path, 0, 5000)
    assert read_key_file(path) == secret
    for own in b"0123456789abcdef" * 4 + b"\r\n", b"\xef\xbb\xbf" + b"0123456789abcdef" * 4:
        path.write_bytes(own)
        assert read_key_file(path) == b"0123456789abcdef" * 4
    for bad in b"", b"short", bytes(70_000):
        path.write_bytes(bad)
        with pytest.raises(KeyUnavailableError, match="wrong key file"):
            read_key_file(path)
    assert list(tmp_path.iterdir()) == [path]
