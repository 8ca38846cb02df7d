import codecs
import os
import re
from pathlib import Path

import pytest

from coordinator.settings import Settings
from nodes.settings import Settings as NodeSettings
from raidpoly.service.settings import SettingsError, load_settings

SECRET = "a-secret-of-enough-length"
FILE = f"""# Réglages
cluster_id = "cluster"
cluster_secret = "{SECRET}"
access_key = "access"
secret_key = "secret"
catalog = '/données/catalog.sqlite'
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("RAIDPOLY_")]:
        monkeypatch.delenv(name)

    def load(content=FILE, env=None, kind=Settings, **flags):
        path = tmp_path / "settings.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        for name, value in (env or {}).items():
            monkeypatch.setenv(name, value)
        prefix = "RAIDPOLY_" if kind is Settings else "RAIDPOLY_NODE_"
        return load_settings(kind, prefix, {"config": str(path), **flags})

    return load


def test_flags_override_the_environment_which_overrides_the_file(load):
    file = FILE + 'port = 1\nprofile = "2+1"\nlease_seconds = 3\nhost = "::1"'
    env = {"RAIDPOLY_PORT": "2", "RAIDPOLY_PROFILE": "3+1\r", "RAIDPOLY_HOST": ""}
    settings = load(file, env, port="3")
    assert (settings.port, settings.profile, settings.lease_seconds) == (3, "3+1", 3.0)
    assert settings.host == "::1"
    assert SECRET not in repr(settings)


def test_a_node_reads_lists_and_switches_from_its_own_variables(load):
    env = {
        "RAIDPOLY_CLUSTER_ID": "cluster",
        "RAIDPOLY_CLUSTER_SECRET": SECRET,
        "RAIDPOLY_PORT": "1",
        "RAIDPOLY_NODE_DISKS": "/a, /b c,",
        "RAIDPOLY_NODE_ALLOW_FAULTS": "Yes",
    }
    settings = load("", env, NodeSettings)
    assert (settings.disks, settings.allow_faults, settings.port) == (["/a", "/b c"], True, 0)


@pytest.mark.parametrize(
    "content",
    [
        FILE.replace("\n", "\r\n").encode("utf-8-sig"),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + FILE.encode("utf-16-be"),
        FILE.replace("\n", "\r").encode(),
    ],
)
def test_a_file_saved_on_windows_or_an_old_mac_reads_the_same(load, content):
    assert load(content) == load(FILE)


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("prot = 1", "'prot' is not one of the settings. Did you mean port?"),
        ("lease-seconds = 1", "Did you mean lease_seconds?"),
        ("port = 70000", "port must be a whole number with no unit (at least 0, at most 65535)"),
        ("port = true", "port must be a whole number"),
        ('lease_seconds = "15s"', "lease_seconds must be a number with no unit"),
        ("lease_seconds = nan", "lease_seconds must be a number"),
        ('log_level = "loud"', "log_level must be one of debug, "),
        ('profile = "4-2"', "profile: "),
        ("[coordinator]", "is a section"),
        ("host = localhost", '(host), is not valid TOML. Write it as name = "text"'),
        ("host = “localhost”", "curly quotes"),
        (r'tls_key = "C:\Users\key.pem"', "'single quotes'"),
        (r'tls_key = "C:\temp\new"', "'single quotes'"),
        ('cluster_id = "again"', "set twice"),
    ],
)
def test_a_mistake_names_its_line_its_key_and_the_fix(load, line, complaint):
    with pytest.raises(SettingsError, match=rf"settings.toml, line 7\b.*{re.escape(complaint)}"):
        load(f"{FILE}{line}\n")


@pytest.mark.parametrize("value", ['"hunter2"', "hunter2", '["hunter2"]', '"hunter2'])
def test_a_mistaken_secret_is_never_quoted(load, value):
    with pytest.raises(SettingsError, match="cluster_secret") as caught:
        load(FILE.replace(f'"{SECRET}"', value))
    assert "hunter2" not in str(caught.value)


def test_other_mistakes_say_where_they_came_from(load, caplog):
    for arguments, complaint in [
        ({"content": ""}, r"cluster_id \(RAIDPOLY_CLUSTER_ID\).*raidpoly-coordinator secrets"),
        ({"content": FILE.encode("cp1252")}, "line 1, is not UTF-8"),
        ({"content": b"#" * (2 << 20)}, "over 1 MiB"),
        ({"content": "format = true", "kind": NodeSettings}, "--format-only"),
        ({"config": "/absent.toml"}, "Cannot read /absent.toml"),
        ({"port": "http"}, "the command line: port .* not 'http'"),
        ({"env": {"RAIDPOLY_PORT": "x", "RAIDPOLY_PROFIL": "1+1"}}, "RAIDPOLY_PORT: port must"),
    ]:
        with pytest.raises(SettingsError, match=complaint):
            load(**arguments)
    assert "RAIDPOLY_PROFIL is not a setting. Did you mean RAIDPOLY_PROFILE?" in caplog.text


def test_the_variables_of_the_cli_draw_no_warning(load, caplog):
    load(env={"RAIDPOLY_HOME": "/home", "RAIDPOLY_KERNEL": "numpy", "RAIDPOLY_NODE_PORT": "1"})
    assert not caplog.text


def test_the_manual_lists_every_setting():
    manual = (Path(__file__).parents[3] / "docs/reference/configuration.md").read_text()
    names = {*Settings.__struct_fields__, *NodeSettings.__struct_fields__}
    assert {name for name in names if f"`{name}`" not in manual} == set()
