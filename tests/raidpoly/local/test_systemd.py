import os
import subprocess
import sys

import pytest

from raidpoly.client.home import Config, Home, HomeError
from raidpoly.local import systemd
from tests.systemctl import stand_ins


@pytest.fixture
def units(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", f"{stand_ins(tmp_path / 'bin')}:{os.environ['PATH']}")
    monkeypatch.setattr(systemd, "SYSTEM_DIRECTORY", tmp_path / "system")
    (folder := tmp_path / "systemd/user").mkdir(parents=True)
    return folder


def home_in(path):
    (home := Home(path)).save(Config())
    return home


@pytest.mark.needs("systemd")
@pytest.mark.parametrize("is_system", [False, True])
def test_systemd_reads_odd_paths_as_they_are(tmp_path, monkeypatch, is_system):
    home = home_in(tmp_path / "a b%h${HOME}é")
    monkeypatch.setattr(sys, "executable", f"{home.path}/python")
    (unit := tmp_path / "raidpoly.service").write_text(systemd.unit_text(home, is_system=is_system))

    def verify(**variables):
        command, env = ["systemd-analyze", "verify", "--man=no", unit], os.environ | variables
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
        return done.stdout + done.stderr

    assert "raidpoly" not in verify()
    understood = verify(SYSTEMD_LOG_LEVEL="debug")
    assert f"Environment: RAIDPOLY_HOME={home.path}\n" in understood
    assert f"PIDFile: {systemd.main_pid_file(home)}\n" in understood
    assert (f"User: {os.geteuid()}\n" in understood) == is_system


def test_each_home_has_its_unit_and_no_other_is_touched(units, tmp_path):
    first, second = home_in(tmp_path / "first"), home_in(tmp_path / "second")
    assert systemd.install(first, is_system=False).path == units / "raidpoly.service"
    assert (tmp_path / "bin/calls").read_text().splitlines()[-2:] == [
        "systemctl --user enable raidpoly.service",
        "systemctl --user restart raidpoly.service",
    ]
    unit = systemd.install(second, is_system=False)
    assert systemd.install(second, is_system=False) == unit
    with pytest.raises(HomeError, match="service remove"):
        systemd.install(second, is_system=True)
    assert systemd.remove(first)
    assert list(units.iterdir()) == [unit.path]

    for path in unit.path, units / "raidpoly.service":
        path.write_text("someone else's")
    assert systemd.remove(second) is None
    with pytest.raises(HomeError, match="did not write"):
        systemd.install(second, is_system=False)
    assert [path.read_text() for path in units.iterdir()] == ["someone else's"] * 2


@pytest.mark.parametrize(("failing", "words"), [("show", "Without systemd"), ("enable", "refused")])
def test_a_refusal_leaves_no_unit(units, tmp_path, monkeypatch, failing, words):
    monkeypatch.setenv("FAILING", failing)
    with pytest.raises(HomeError, match=words):
        systemd.install(home_in(tmp_path / "home"), is_system=False)
    assert not list(units.iterdir())


def test_the_user_is_told_how_to_linger_if_that_is_refused(units, monkeypatch):
    assert systemd.enable_lingering() is None
    monkeypatch.setenv("FAILING", "linger")
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    assert "sudo loginctl enable-linger 54321" in systemd.enable_lingering()


def test_the_service_makes_no_cluster_where_the_home_is_absent(cli):
    assert "no cluster" in cli("service", "run", status=1).stderr
    assert not cli.home.path.exists()
