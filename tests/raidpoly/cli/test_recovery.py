import json
import shutil

from tests.rig import MIB, flip, noise


def test_a_cluster_outlives_its_catalog_its_home_and_a_disk(cli, tmp_path):
    disks = [tmp_path / f"disk{number}" for number in range(3)]
    source, data = tmp_path / "file", noise(MIB + 1)
    source.write_bytes(data)

    def assert_served():
        assert cli("get", "files/kept", "-", text=False).stdout == data
        cli("stat", "files/deleted", status=1)

    assert "raidpoly recover DISK_DIR" in cli("recover", status=1).stderr
    cli("up", *disks, "--profile", "2+1", "--detach")
    for key in "kept", "deleted":
        cli("put", source, f"files/{key}")
    cli("rm", "files/deleted")
    assert not cli.json("recover")["needed"]

    cli("down")
    cli.home.catalog_file.unlink()
    cli("up", "--detach", status=None)
    assert "raidpoly recover" in cli("ls", "files", status=1).stderr
    assert cli.json("recover")["objects"] == 1
    assert_served()

    cli("down")
    cli.home.catalog_file.write_bytes(b"not a database" * 1000)
    assert "old catalog is kept" in cli("recover").stderr

    shutil.rmtree(cli.home.path)
    shutil.rmtree(disks[1])
    cli("rescue", *disks, "--to", tmp_path / "out", "--metadata", tmp_path / "metadata")
    assert [path.name for path in (tmp_path / "out/files").iterdir()] == ["kept"]
    assert (tmp_path / "out/files/kept").read_bytes() == data
    assert (tmp_path / "out/files/kept").stat().st_mtime_ns == source.stat().st_mtime_ns
    assert json.loads((tmp_path / "metadata").read_text())["key"] == "kept"

    assert "Recovered 1 object" in cli("recover", *reversed(disks)).stdout
    cli("up", "--detach")
    assert_served()
    assert cli.json("status", status=None)["profile"] == "2+1"
    cli("disk", "replace", disks[1], tmp_path / "new")
    assert cli.json("status")["health"] == "healthy"
    assert_served()


def test_a_home_in_which_every_file_is_damaged_still_works(cli, tmp_path):
    (tmp_path / "file").write_bytes(data := noise(5000))
    cli("up", tmp_path / "disk1", tmp_path / "disk2", "--profile", "1+1", "--detach")
    cli("put", tmp_path / "file", "files/kept")
    key = cli.json("key", "create", "spare")["access_key"]

    def files():
        return [path for path in cli.home.path.rglob("*") if path.is_file()]

    def assert_whole():
        assert cli("get", "files/kept", "-", text=False).stdout == data
        assert key in cli("key", "list").stdout

    for path in cli.home.run_directory.iterdir():
        flip(path, 0)
    cli.cluster.kill("node1")
    cli("up", "--detach")
    cli.cluster.stop(kill=True)
    for path in files():
        flip(path, 3)
    assert "raidpoly recover" in cli("up", "--detach").stdout
    assert cli.json("status", status=1)["catalog"] != "sound"
    assert "raidpoly recover" in cli("ls", "files", status=1).stderr
    assert "Recovered 1 object" in cli("recover").stdout
    assert_whole()

    for path in cli.home.config_file, cli.home.spare_config_file:
        path.write_bytes(path.read_bytes()[:20])
    assert "raidpoly recover" in cli("status", status=1).stderr
    assert "raidpoly env" in cli("recover").stderr
    cli("up", "--detach")
    assert_whole()
