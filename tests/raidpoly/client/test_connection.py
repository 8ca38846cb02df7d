import os

import pytest

import raidpoly
from raidpoly.client.connection import EndpointError, discover
from raidpoly.client.home import Home
from raidpoly.client.running import COORDINATOR
from raidpoly.local.disks import create_home
from raidpoly.local.processes import Processes

ELSEWHERE = "http://127.0.0.1:1"


@pytest.fixture
def config(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("RAIDPOLY_HOME", str(tmp_path))
    return create_home(Home())


@pytest.fixture
def started(config):
    """Discovery asks only whether the process lives, and sends nothing."""
    processes = Processes(Home())
    processes.spawn(COORDINATOR, ["-c", "import time; time.sleep(60)"], {})
    yield config
    processes.end([COORDINATOR])


@pytest.fixture
def other_keys(config, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "OTHER")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "other-secret")


def test_keys_alone_lead_nowhere(other_keys):
    with pytest.raises(raidpoly.UnreachableError, match="raidpoly up"):
        discover()


def test_the_local_cluster_gets_its_own_keys(started, other_keys):
    connection = discover()
    assert connection.endpoint == started.endpoint
    assert connection.credentials.access_key == started.access_key
    assert started.secret_key not in repr(connection)


def test_local_keys_go_to_no_other_endpoint(started):
    assert discover(started.endpoint + "/").credentials.secret_key == started.secret_key
    with pytest.raises(EndpointError, match="AWS_ACCESS_KEY_ID"):
        discover(ELSEWHERE)


def test_a_named_endpoint_gets_the_keys_of_the_environment(started, other_keys, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", ELSEWHERE)
    connection = discover()
    assert (connection.endpoint, connection.home) == (ELSEWHERE, None)
    assert connection.credentials == ("OTHER", "other-secret")
    assert discover(None, "GIVEN", "secret").credentials == ("GIVEN", "secret")


def test_a_named_profile_supplies_keys(config, tmp_path, monkeypatch):
    path = tmp_path / "credentials"
    path.write_text("[store]\naws_access_key_id = A\naws_secret_access_key = b%c\n")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(path))
    monkeypatch.setenv("AWS_PROFILE", "store")
    assert discover(ELSEWHERE).credentials == ("A", "b%c")


@pytest.mark.parametrize(
    "endpoint", ["host:1", "ftp://host", "http://", "http://h:x", "http://h/p", "http://u:p@h"]
)
def test_an_endpoint_must_be_a_plain_url(other_keys, endpoint):
    with pytest.raises(EndpointError, match="http://HOST:PORT"):
        discover(endpoint)


PROFILE = "# für Ünal\n[store]\naws_access_key_id = A\naws_secret_access_key = hush\n"


@pytest.fixture
def credentials_file(config, tmp_path, monkeypatch):
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("AWS_PROFILE", "store")
    return tmp_path / "credentials"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_a_credentials_file_is_read_however_it_was_saved(credentials_file, encoding, line_end):
    credentials_file.write_bytes(PROFILE.replace("\n", line_end).encode(encoding))
    assert discover(ELSEWHERE).credentials == ("A", "hush")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "AWS_PROFILE names the profile 'store', but .*credentials cannot be read"),
        (PROFILE.replace("store", "stor"), "AWS_PROFILE .*'store'.* profiles are: 'stor'"),
        (PROFILE.replace("[", "[profile "), r"no \[store\].*'profile store'"),
        ("[store]\nregion = here\n", "has no aws_access_key_id"),
        (PROFILE.replace("_secret", "_secrte"), "has no aws_secret_access_key"),
        (PROFILE.replace("key = hush", "key hush"), "line 4 is neither"),
        (PROFILE.replace("[store]\n", ""), "line 2 comes before"),
        (PROFILE * 2, "line 6 repeats"),
        (PROFILE + "  region = here\n", "indent"),
        (PROFILE.replace("A", '"A"'), "quotes"),
    ],
)
def test_a_profile_that_gives_no_keys_says_why_and_shows_no_secret(
    credentials_file, content, cause
):
    if content:
        credentials_file.write_text(content)
    with pytest.raises(EndpointError, match=cause) as raised:
        discover(ELSEWHERE)
    assert "hush" not in str(raised.value)
