"""`raidpoly encryption`."""

import contextlib
import ipaddress
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import click

from raidpoly.cli.changes import leave_running, no_wait_option
from raidpoly.cli.options import json_option, key_file_option, pass_admin
from raidpoly.cli.output import echo, print_json, safe, warn
from raidpoly.cli.progress import Step, follow_job
from raidpoly.client.admin import Admin
from raidpoly.client.errors import RequestError
from raidpoly.client.home import Home
from raidpoly.errors import RaidpolyError
from raidpoly.local import key_files
from raidpoly.protocol.reports.encryption import EncryptionReport, EncryptionStatus
from raidpoly.protocol.reports.jobs import Job
from raidpoly.shards.keys.key_file import create_key_file, read_key_file
from raidpoly.shards.profile import Profile


@click.group()
def encryption() -> None:
    """Show what it takes to read the data, encrypt an older cluster, and rotate the key."""


@encryption.command()
@json_option
@pass_admin
def status(admin: Admin, as_json: bool) -> None:
    """Say what it takes to read the data."""
    _print(admin.get("encryption", EncryptionStatus), as_json)


@encryption.command()
@key_file_option("Keep the key under this file, and not on the disks. It is created if absent.")
@no_wait_option
@json_option
@pass_admin
def enable(admin: Admin, key_file: Path | None, no_wait: bool, as_json: bool) -> None:
    """Encrypt a cluster that is not, and all that it holds.

    It serves meanwhile. The coordinator does the work, so interrupting this command is harmless.
    """
    before, home, secret = admin.get("encryption", EncryptionStatus), _home(admin), None
    if key_file:
        _require_private(admin)
        key_files.require_off_the_disks(key_file)
        if before.state == "off" and not os.path.lexists(key_file):
            create_key_file(key_file)
            warn(key_files.copy_advice(key_file))
        secret = read_key_file(key_file)
    elif home and before.state == "off" and (key_file := home.load().key_file_path):
        secret = read_key_file(key_file)  # An earlier try was cut off.
    # Before the commit, so that a coordinator which is killed after it can start again.
    is_new = before.state == "off"
    if home and is_new:
        key_files.remember(home, key_file)
    try:
        job = admin.post("encryption/enable", Job, secret=secret)
    except RequestError as error:
        if home and is_new and error.status == 400:
            key_files.remember(home, None)
        raise
    if key_file and not home:
        _advise_on_settings(key_file)
    if no_wait:
        return leave_running(job, as_json)
    follow_job(admin, job, EncryptionReport, _step, in_bytes=True)
    _print(admin.get("encryption", EncryptionStatus), as_json)
    if before.state != "on" and not as_json:
        echo("The plain copies are deleted after the garbage delay, 10 minutes by default.")
    return None


@encryption.command()
@key_file_option("The new key file, which must not exist. Default: beside the present one.")
@json_option
@pass_admin
def rotate(admin: Admin, key_file: Path | None, as_json: bool) -> None:
    """Deal new shares, or wrap the key by a new key file. No data is rewritten.

    An old key file works until `raidpoly encryption retire`. With --key-file, a cluster whose
    disks hold shares gives them up.
    """
    before, home, secret = admin.get("encryption", EncryptionStatus), _home(admin), None
    if before.key_files and not key_file and home and (present := home.load().key_file_path):
        key_file = _successor(present)
    if key_file and before.state != "off":
        _require_private(admin)
        key_files.require_off_the_disks(key_file)
        create_key_file(key_file)
        secret = read_key_file(key_file)
        if home and not before.key_files:  # The shares open the key until this file does.
            key_files.remember(home, key_file)
    try:
        after = admin.post("encryption/rotate", EncryptionStatus, secret=secret)
    except RaidpolyError as error:
        if key_file and secret:
            is_refused = isinstance(error, RequestError) and error.status == 400
            if home and is_refused and not before.key_files:
                key_files.remember(home, None)
            warn(f"Keep {key_file} until a rotation has succeeded: this one may have begun.")
        raise
    if key_file:
        warn(key_files.copy_advice(key_file))
        key_files.remember(home, key_file) if home else _advise_on_settings(key_file)
    elif not as_json:
        echo("Dealt new shares.")
    _print(after, as_json)


@encryption.command()
@key_file_option("The newest key file, which stays. Default: the local cluster's.")
@json_option
@pass_admin
def retire(admin: Admin, key_file: Path | None, as_json: bool) -> None:
    """End every key file but the newest. The files themselves are left alone."""
    home = _home(admin)
    key_file = key_file or (home.load().key_file_path if home else None)
    secret = secret_for(admin, key_file) if key_file else None
    if key_file and secret:
        admin.post("encryption/retire", EncryptionStatus, secret=secret, dry_run=True)
        key_files.remember(home, key_file) if home else _advise_on_settings(key_file)
    after = admin.post("encryption/retire", EncryptionStatus, secret=secret)
    if not as_json:
        echo(safe(f"From now on, no key file but {key_file} opens the cluster."))
    _print(after, as_json)


def secret_for(admin: Admin, key_file: Path) -> bytes:
    """The file's secret, if it may be sent to that coordinator."""
    _require_private(admin)
    return read_key_file(key_file)


@contextlib.contextmanager
def telling_of_lower_threshold(admin: Admin, profile: Profile | None) -> Iterator[None]:
    """Around a command that gives a bucket a profile."""
    before = None
    if profile:
        with contextlib.suppress(RequestError):  # The command itself will say what is wrong.
            before = admin.get("encryption", EncryptionStatus).disks_needed
    yield
    if profile and before and profile.k < before:
        now = admin.get("encryption", EncryptionStatus)
        warn(f"Profile {profile} lowers the key's threshold from {before} disks. {now.summary}")


def _require_private(admin: Admin) -> None:
    url = urlsplit(admin.connection.endpoint)
    with contextlib.suppress(ValueError):
        if url.scheme == "https" or url.hostname == "localhost":
            return
        if ipaddress.ip_address(url.hostname or "").is_loopback:
            return
    raise RaidpolyError(
        "The key file's secret would cross the network in clear. Use an https:// endpoint, "
        "or run this on the coordinator's machine against 127.0.0.1."
    )


def _home(admin: Admin) -> Home | None:
    """Also when the variables of `raidpoly env` led to the local cluster."""
    with contextlib.suppress(RaidpolyError):
        if (home := admin.connection.home or Home()).load().endpoint == admin.connection.endpoint:
            return home
    return admin.connection.home


def _successor(present: Path) -> Path:
    stem, number = re.findall(r"(?s)\A(.*?)(?:-([0-9]{1,3}))?\Z", present.stem)[0]
    numbers = itertools.count(int(number or 1) + 1)
    names = (present.with_name(f"{stem}-{n}{present.suffix}") for n in numbers)
    return next(name for name in names if not os.path.lexists(name))


def _advise_on_settings(key_file: Path) -> None:
    warn(f"Give every coordinator a copy of {key_file}, named by its key_file setting.")


def _step(report: EncryptionReport) -> Step:
    return Step("Encrypting", report.done_bytes, max(report.total_bytes, report.done_bytes) or None)


def _print(status: EncryptionStatus, as_json: bool) -> None:
    if as_json:
        print_json(status)
        return
    for line in status.summary, *status.notes:
        echo(safe(line))
