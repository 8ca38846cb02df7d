"""A real nginx on loopback, with the configuration in deploy/."""

import contextlib
import re
import socket
import subprocess
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import trustme

from raidpoly.local.launcher import spare_port
from tests.live import wait_for
from tests.needs import program
from tests.services import issue_certificate

SHIPPED = (Path(__file__).parents[1] / "deploy/nginx/raidpoly.conf").read_text()


class Proxy(NamedTuple):
    url: str
    authority: str
    log: Path


@contextlib.contextmanager
def proxying(root, coordinator_url, site=SHIPPED):
    """The second coordinator that the configuration names is down."""
    tls, port = issue_certificate(root, trustme.CA()), spare_port()
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
    site = site.replace("127.0.0.1:9440", urlsplit(coordinator_url).netloc)
    site = site.replace("127.0.0.1:9441", "127.0.0.1:1")
    site = re.sub("/etc/raidpoly|/var/log/nginx", str(root), site)
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    spools = "".join(f"{kind}_temp_path {root}/spool;" for kind in kinds)
    # Debian's own nginx.conf turns gzip on.
    (root / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {root}/pid; events {{}}\n"
        f"http {{ gzip on; access_log off; {spools}\n{site}}}"
    )
    process = subprocess.Popen([program("nginx"), "-e", "stderr", "-c", root / "nginx.conf"])

    def listens():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens, 30)
        yield Proxy(f"https://127.0.0.1:{port}", tls["tls_ca"], root / "raidpoly.log")
    finally:
        process.kill()
        process.wait()
