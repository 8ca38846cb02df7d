"""The units, and the runbook from installation to recovery on the cluster that they start."""

import configparser
import re
import shlex
import ssl
from pathlib import Path

import pytest
import trustme

from tests.deploy.site import DEPLOY, Site, parse_variables, runbook
from tests.live import wait_for
from tests.rig import noise
from tests.services import BIN, issue_certificate, scrape

COORDINATOR = "coordinator1.example.com"
NODES = [f"node{number}.example.com" for number in (1, 2, 3)]
EXAMPLE_DATABASE = "postgresql://raidpoly@database.example.com/raidpoly"


def unit_text(role):
    text = (DEPLOY / f"systemd/raidpoly-{role}.service").read_text()
    return text.replace("/opt/raidpoly/bin", str(BIN))


@pytest.mark.needs("systemd")
def test_systemd_accepts_the_units(services, tmp_path):
    units = [tmp_path / f"raidpoly-{role}.service" for role in ("coordinator", "node")]
    for unit in units:
        unit.write_text(unit_text(unit.stem.removeprefix("raidpoly-")))
    done = services.run("systemd-analyze", "verify", *units)
    assert "raidpoly-" not in done.stdout + done.stderr


class Machines(Site):
    def __init__(self, services, database):
        super().__init__(services, [COORDINATOR, *NODES])
        self.database = database
        self.login = ""
        authority = trustme.CA()
        for host, address in self.addresses.items():
            issue_certificate(self.path(host, "/etc/raidpoly"), authority, address)
            role = "coordinator" if host == COORDINATOR else "node"
            text = (DEPLOY / f"systemd/{role}.toml").read_text()
            if role == "node":
                text = re.sub(r"(node|rack)1", rf"\g<1>{host[4]}", text)
            self.path(host, f"/etc/raidpoly/{role}.toml").write_text(self.relocate(host, text))

    def path(self, host, text):
        return Path(self.relocate(host, text))

    def boot(self, host):
        unit = configparser.ConfigParser()
        unit.read_string(unit_text("coordinator" if host == COORDINATOR else "node"))
        variables = self.path(host, unit["Service"]["EnvironmentFile"]).read_text()
        command = shlex.split(unit["Service"]["ExecStart"])
        return self.start(host, command, parse_variables(variables))

    def shell(self, script):
        """On the coordinator's machine. A disk's path is on the node that its line names."""
        script = script.replace("runuser -u raidpoly -- ", "")
        script = script.replace(EXAMPLE_DATABASE, self.database)
        root = self.services.root

        def on_its_node(line):
            node = re.search(r"\$node|node\d", line[0])[0].replace("$node", "${node}")
            return line[0].replace("/srv/", f"{root}/{node}.example.com/srv/")

        script = re.sub(r".*/srv/.*", on_its_node, self.login + script)
        return self.run(COORDINATOR, ["bash", "-ec", script], {}).stdout

    def metrics(self):
        etc = self.path(COORDINATOR, "/etc/raidpoly")
        token = parse_variables((etc / "coordinator.env").read_text())["RAIDPOLY_METRICS_TOKEN"]
        tls = ssl.create_default_context(cafile=etc / "authority.pem")
        return scrape(self.url(COORDINATOR).replace("http", "https"), token, tls)

    def wait_until_online(self, kind, count):
        def online():
            return sum(v for s, v in self.metrics().items() if f"raidpoly_{kind}_online" in s)

        wait_for(lambda: online() == count, 60)


def test_the_runbook_installs_grows_mends_moves_and_recovers_a_cluster(
    services, tmp_path, postgres, postgres_url
):
    site = Machines(services, postgres_url)
    _, secrets, login, inviting, formatting = runbook("With systemd")
    site.shell(secrets)
    coordinator = site.boot(COORDINATOR)
    assert coordinator.url
    site.login = login
    site.shell(inviting)
    for host in NODES:
        made = site.path(COORDINATOR, f"/etc/raidpoly/{host[:5]}.env")
        made.rename(site.path(host, "/etc/raidpoly/node.env"))
    assert all(service.url for service in list(map(site.boot, NODES)))
    site.wait_until_online("node", 3)
    assert not list(tmp_path.glob("*/srv"))
    assert site.shell("raidpoly node list").count(" own ") == 3
    site.shell(formatting)
    files = [tmp_path / "before", tmp_path / "after"]
    for file in files:
        file.write_bytes(noise(1 << 20, file.name))
    site.shell(f"raidpoly put {files[0]} bucket")

    site.shell(*runbook("Grow"))
    dead = site.path(NODES[0], "/srv/raidpoly/disk2")
    dead.rename(tmp_path / "dead")
    dead.mkdir()
    site.wait_until_online("disk", 6)
    site.shell(*runbook("Replace a disk"))
    site.shell(*runbook("Back up"))
    site.shell(f"raidpoly put {files[1]} bucket")
    assert "healthy" in site.shell(*runbook("Upgrade")).lower()

    coordinator.stop()
    site.shell(*runbook("Several coordinators"))
    settings = site.path(COORDINATOR, "/etc/raidpoly/coordinator.toml")
    settings.write_text(
        re.sub("(?m)^catalog = .*", f'catalog = "{postgres_url}"', settings.read_text())
    )
    assert postgres.query("SELECT count(*) FROM objects", postgres_url) == [(2,)]

    postgres.query("DROP SCHEMA public CASCADE; CREATE SCHEMA public", postgres_url)
    restore, recover = runbook("Recover")
    site.shell(restore)
    assert site.boot(COORDINATOR).url
    site.wait_until_online("disk", 7)
    assert site.metrics()["raidpoly_catalog_outdated"] == 1
    site.shell(f"{recover}raidpoly get bucket {tmp_path}/fetched")
    for file in files:
        assert next(tmp_path.glob(f"fetched/**/{file.name}")).read_bytes() == file.read_bytes()

    alerts = (DEPLOY / "prometheus/alerts.yml").read_text()
    exported = {series.partition("{")[0] for series in site.metrics()}
    assert set(re.findall(r"raidpoly_\w+", alerts)) <= exported
