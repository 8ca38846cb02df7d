"""The services where the units and the containers put them: read-only, with /home shut.

Mount namespaces stand in here for systemd and a container engine. run-units and run-image, which
are too slow for every run, use the real ones.
"""

import json
import os
import shutil

import pytest
import trustme

from tests.deploy.site import ROOT
from tests.live import wait_for
from tests.postgres import running_postgres
from tests.rig import ACCESS_KEY, SECRET_KEY, noise
from tests.services import BIN, SECRETS, issue_certificate, scrape

pytestmark = pytest.mark.needs("sandbox")

# Root without capabilities is held to a directory's mode, like any other user.
CONFINE = f"""
    mount --bind "$TMPDIR" "$TMPDIR"
    for path in / /tmp "$TMPDIR/.." {ROOT} {BIN}; do
        mount -o remount,bind,ro "$(findmnt -fno TARGET -T "$path")"
    done
    exec setpriv --bounding-set=-all --inh-caps=-all --no-new-privs "$@"
"""


@pytest.fixture
def confined(services, tmp_path):
    """Starts a command that can write to `tmp_path/writable` alone, and cannot enter its home."""
    (tmp_path / "writable").mkdir()
    (tmp_path / "shut").mkdir(mode=0)
    places = {"HOME": str(tmp_path / "shut/raidpoly"), "TMPDIR": str(tmp_path / "writable")}

    def start(*command, **env):
        wrapper = "unshare", "--mount", "sh", "-ec", CONFINE, "sh"
        return services.start(*wrapper, *command, env=SECRETS | places | env)

    return start


@pytest.fixture(scope="module")
def secure_postgres():
    with running_postgres() as server:
        tls = issue_certificate(server.root / "tls", trustme.CA())
        shutil.chown(tls["tls_key"], server.root.owner())
        os.chmod(tls["tls_key"], 0o600)
        server.root.chmod(0o755)  # For the authority's certificate.
        settings = {"ssl_cert_file": tls["tls_certificate"], "ssl_key_file": tls["tls_key"]}
        for name, value in (settings | {"ssl": "on"}).items():
            server.query(f"ALTER SYSTEM SET {name} = '{value}'")
        server.query("SELECT pg_reload_conf()")
        wait_for(lambda: server.query("SHOW ssl") == [("on",)], 30)
        yield server


@pytest.mark.parametrize("query", ["", "?sslmode=require", "?sslmode=verify-full&sslrootcert={}"])
@pytest.mark.needs("postgresql")
def test_the_catalog_is_reached_over_tls_though_the_home_is_shut(confined, secure_postgres, query):
    database = secure_postgres.new_database()
    url = database + query.format(secure_postgres.root / "tls/authority.pem")
    assert confined("raidpoly-coordinator", RAIDPOLY_CATALOG=url, RAIDPOLY_PORT="0").url
    encrypted = secure_postgres.query(
        "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) "
        "WHERE application_name = 'raidpoly' AND datname = current_database()",
        database,
    )
    assert encrypted == [(True,)]


def test_an_audit_reaches_the_mixed_data_step_and_names_the_liars(confined, services, tmp_path):
    writable = tmp_path / "writable"
    disks = [str(writable / f"disk{number}") for number in range(6)]
    url = confined(
        "raidpoly-coordinator",
        RAIDPOLY_CATALOG=str(writable / "catalog.sqlite"),
        RAIDPOLY_PORT="0",
        RAIDPOLY_PROFILE="2+4",
    ).url
    node = {"RAIDPOLY_NODE_DISKS": ",".join(disks), "RAIDPOLY_NODE_COORDINATORS": url}
    services.run("raidpoly-node", "--format-only", env=SECRETS | node)
    confined("raidpoly-node", "--name=node", "--port=0", "--allow-faults", **node)
    wait_for(lambda: sum(v for s, v in scrape(url).items() if "disk_online" in s) == 6, 60)

    def raidpoly(*arguments, status=0):
        keys = {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}
        env = keys | {"AWS_ENDPOINT_URL": url}
        return services.run("raidpoly", *arguments, env=env, status=status).stdout

    (tmp_path / "file").write_bytes(noise(200_000))
    raidpoly("put", tmp_path / "file", "bucket")
    for disk in disks[:3]:
        raidpoly("simulate", "lie", f"node:{disk}", "bucket/file")
    report = json.loads(raidpoly("audit", "bucket", "--json", status=1))
    assert "mixed-data" in report["methods"]
    assert sorted(finding["path"] for finding in report["findings"]) == disks[:3]
