"""The two service commands as real processes, started one at a time as an operator would.

The `services` fixture (tests/conftest.py loads it) ends whatever it started.
"""

import http.client
import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from tests.live import wait_for
from tests.rig import ACCESS_KEY, CLUSTER, SECRET_KEY

BIN = Path(sys.executable).parent
METRICS_TOKEN = "the-test-metrics-token"
SECRETS = {
    **{f"RAIDPOLY_{name.upper()}": value for name, value in CLUSTER.items()},
    "RAIDPOLY_ACCESS_KEY": ACCESS_KEY,
    "RAIDPOLY_SECRET_KEY": SECRET_KEY,
    "RAIDPOLY_METRICS_TOKEN": METRICS_TOKEN,
}


def fetch(url, headers=None, tls=None):
    """Status and text. The status is None if nothing answers."""
    opener = urllib.request.build_opener(
        urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls)
    )
    try:
        with opener.open(urllib.request.Request(url, headers=headers or {}), timeout=20) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as reply:
        return reply.code, reply.read().decode()
    except (OSError, http.client.HTTPException) as error:
        return None, str(error)


def scrape(url, token=METRICS_TOKEN, tls=None):
    """Values by series, as in `raidpoly_node_online{node="a"}`."""
    status, text = fetch(f"{url}/_metrics", {"Authorization": f"Bearer {token}"}, tls)
    assert status == 200, text
    lines = (line.rsplit(" ", 1) for line in text.splitlines() if not line.startswith("#"))
    return {series: float(value) for series, value in lines}


def issue_certificate(folder, authority, name="127.0.0.1"):
    """Returns the three TLS settings. `authority` is a trustme.CA."""
    folder.mkdir(parents=True, exist_ok=True)
    issued = authority.issue_cert(name)
    files = {
        "tls_certificate": ("certificate.pem", issued.cert_chain_pems[0]),
        "tls_key": ("key.pem", issued.private_key_pem),
        "tls_ca": ("authority.pem", authority.cert_pem),
    }
    for file, pem in files.values():
        pem.write_to_path(folder / file)
    return {setting: str(folder / file) for setting, (file, _) in files.items()}


class Service:
    def __init__(self, command, env, log_file):
        self._log_file = log_file
        with open(log_file, "wb") as log:
            self.process = subprocess.Popen(command, env=env, stdout=log, stderr=log)

    @property
    def log(self):
        return self._log_file.read_text()

    @property
    def url(self):
        """Waits until it listens."""

        def announced():
            assert self.process.poll() is None, self.log
            return re.search(r"listening at (https?://[\d.:]+)", self.log)

        return wait_for(announced, 60)[1]

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log


class Services:
    def __init__(self, root):
        self.root = root
        self.started = []
        self.env = {
            name: value
            for name, value in os.environ.items()
            if not re.match(r"RAIDPOLY_|AWS_(?!EC2)|PG|(?i:https?_proxy)", name)
        }
        self.env |= {"PATH": f"{BIN}:{os.environ['PATH']}", "RAIDPOLY_HOME": str(root / "home")}

    def start(self, *command, env=SECRETS):
        log_file = self.root / f"service{len(self.started)}.log"
        self.started.append(Service(list(map(str, command)), self.env | env, log_file))
        return self.started[-1]

    def coordinator(self, catalog, **settings):
        env = {f"RAIDPOLY_{name.upper()}": str(value) for name, value in settings.items()}
        env.setdefault("RAIDPOLY_WORKERS", "1")
        env = SECRETS | {"RAIDPOLY_CATALOG": str(catalog), "RAIDPOLY_PORT": "0"} | env
        return self.start("raidpoly-coordinator", env=env)

    def run(self, *command, env=SECRETS, status=0, **options):
        """A command that ends by itself."""
        done = subprocess.run(
            list(map(str, command)),
            env=self.env | env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=200,
            **options,
        )
        assert done.returncode == status, f"{command}\n{done.stdout}{done.stderr}"
        assert "Traceback" not in done.stderr, done.stderr
        return done


@pytest.fixture
def services(tmp_path):
    services = Services(tmp_path)
    yield services
    for service in services.started:
        service.process.kill()
        service.process.wait()
    for service in services.started:
        assert "Traceback" not in service.log, service.log
