"""A real PostgreSQL server for the tests, on a free loopback port.

Fixtures (tests/conftest.py loads them): `postgres` is the server, started on first use;
`postgres_url` is an empty database; `catalog_location` is that and a SQLite file in turn.
"""

import contextlib
import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

from raidpoly.local.launcher import spare_port
from tests.live import wait_for
from tests.needs import program

PASSWORD = "the-catalog-password"
DATABASES = ["sqlite", pytest.param("postgres", marks=pytest.mark.needs("postgresql"))]


class Postgres:
    """Its databases sort text as English does, so that nothing can rely on the C locale."""

    def __init__(self, root, primary=None, address="127.0.0.1"):
        """Given a `primary`, it is that server's streaming standby."""
        self.address = address
        self.root = Path(root)
        self.port = spare_port()
        self.process = None
        self._numbers = itertools.count()
        self._as_user = {"cwd": root}
        (self.root / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # The server refuses to run as root.
            nobody = pwd.getpwnam("nobody")
            self._as_user |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            for path in self.root, self.root / "password":
                os.chown(path, nobody.pw_uid, nobody.pw_gid)
        options = "-U raidpoly --pwfile=password --auth=password --no-sync -E UTF8 --locale=C"
        options += " --locale-provider=icu --icu-locale=en-US"
        command = [program("initdb"), "-D", "data", *options.split()]
        if primary:
            source = primary.url("postgres")
            options = "-D data --write-recovery-conf --checkpoint=fast --no-sync --no-manifest"
            command = [program("pg_basebackup"), "-d", source, *options.split()]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, **self._as_user)
        with open(self.root / "data/pg_hba.conf", "a") as rules:
            rules.write("host all,replication all samenet password\n")

    def url(self, database, *others):
        """With `others`, it leads to whichever of the servers takes writes."""
        hosts = ",".join(f"{server.address}:{server.port}" for server in (self, *others))
        return f"postgresql://raidpoly:{PASSWORD}@{hosts}/{database}"

    def wait_for_standby(self):
        """From now on, with every commit."""
        self.query("ALTER SYSTEM SET synchronous_standby_names = '*'")
        self.query("SELECT pg_reload_conf()")
        wait_for(lambda: self.query("SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync'"))

    def promote(self):
        self.query("SELECT pg_promote()")

    def start(self):
        settings = {
            "listen_addresses": self.address,
            "port": self.port,
            "unix_socket_directories": "",
            "shared_buffers": "32MB",
            "synchronous_commit": "off",  # The catalog must turn it on for itself.
        }
        command = [program("postgres"), "-D", "data", *(f"--{k}={v}" for k, v in settings.items())]
        with open(self.root / "log", "ab") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, **self._as_user)
        wait_for(self._answers, 60)

    def running(self):
        """An earlier test may have left it crashed."""
        if self.process.poll() is not None:
            self.start()
        return self

    def crash(self):
        """No checkpoint is made, so the next start replays the log."""
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait(30)

    def connect(self, url=None):
        import psycopg

        return psycopg.connect(url or self.url("postgres"), autocommit=True, connect_timeout=10)

    def query(self, statement, url=None):
        with self.connect(url) as db:
            cursor = db.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def new_database(self, options=""):
        name = f"catalog{next(self._numbers)}"
        self.query(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def _answers(self):
        import psycopg

        assert self.process.poll() is None, (self.root / "log").read_text()
        with contextlib.suppress(psycopg.OperationalError):
            return self.query("SELECT 1")


@contextlib.contextmanager
def running_postgres(folder=None, primary=None):
    with tempfile.TemporaryDirectory(prefix="raidpoly-postgres-", dir=folder) as root:
        server = Postgres(root, primary)
        try:
            server.start()
            yield server
        finally:
            if server.process:
                server.crash()


@pytest.fixture(scope="session")
def postgres_server():
    # Each database is hundreds of files, which a disk takes most of a second to make and remove.
    roomy = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 2 << 30
    with running_postgres("/dev/shm" if roomy else None) as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    return postgres_server.running()


@pytest.fixture
def postgres_url(postgres):
    return postgres.new_database()


@pytest.fixture(params=DATABASES)
def catalog_location(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "catalog.sqlite")
    return request.getfixturevalue("postgres_url")
