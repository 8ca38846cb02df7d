"""`raidpoly up`, `down` and `env`: the cluster on this machine."""

import os
import shlex
import signal
import time
from pathlib import Path

import click

from raidpoly.cli.options import PROFILE, json_option, key_file_option
from raidpoly.cli.output import echo, paint, print_json, safe, warn
from raidpoly.cli.status import headline
from raidpoly.client.admin import Admin
from raidpoly.client.connection import local_connection
from raidpoly.client.home import Home, HomeError, Network
from raidpoly.client.running import COORDINATOR, WATCHDOG
from raidpoly.errors import RaidpolyError
from raidpoly.filesystem.devices import sharing_a_device
from raidpoly.local import disks, key_files, membership, network, systemd
from raidpoly.local.launcher import LocalCluster
from raidpoly.protocol.reports.local import DownReport, UpReport
from raidpoly.protocol.reports.status import Status
from raidpoly.protocol.signing import DEFAULT_REGION
from raidpoly.service.workers.count import MAX_WORKERS
from raidpoly.shards.profile import DEFAULT_PROFILE, Profile
from raidpoly.wording import count_text

WATCH_SECONDS = 0.25
PEM_FILE = click.Path(path_type=Path, readable=False)


@click.command()
@click.argument("directories", nargs=-1, metavar="[DISK_DIR]...", type=click.Path(path_type=Path))
@click.option(
    "--profile", type=PROFILE, help="Data and parity shards of new buckets. [4+2, or what fits]"
)
@click.option("--port", type=click.IntRange(1, 65535), metavar="N", help="[9440, or a free one]")
@click.option("--host", metavar="ADDRESS", help="Serve the network there. [127.0.0.1]")
@click.option("--tls-certificate", type=PEM_FILE, metavar="FILE", help="Serve it with this chain.")
@click.option("--tls-key", type=PEM_FILE, metavar="FILE", help="The certificate's private key.")
@click.option("--tls-ca", type=PEM_FILE, metavar="FILE", help="The private authority behind it.")
@click.option(
    "--workers",
    type=click.IntRange(0, MAX_WORKERS),
    metavar="N",
    help="Processes that serve clients. [0: half the cores]",
)
@click.option("-d", "--detach", is_flag=True, help="Run in the background, and restart what dies.")
@click.option("--allow-faults", is_flag=True, help="Let `raidpoly simulate` damage the disks.")
@key_file_option("Keep the key under this file, and not on the disks. A first run creates it.")
@json_option
def up(
    directories: tuple[Path, ...],
    profile: Profile | None,
    port: int | None,
    host: str | None,
    tls_certificate: Path | None,
    tls_key: Path | None,
    tls_ca: Path | None,
    workers: int | None,
    detach: bool,
    allow_faults: bool,
    key_file: Path | None,
    as_json: bool,
) -> None:
    """Start a cluster on this machine, with one node for each directory.

    The first run formats the directories, which must be empty; given none, it makes them under
    $RAIDPOLY_HOME. Later runs remember the disks, profile, port, host, TLS files and workers, and
    start degraded if some disks are missing.
    """
    cluster = LocalCluster(home := Home())
    interrupt_on_signals()
    _claim(cluster)
    earlier = home.load() if home.exists() else None
    serving = network.choose(
        earlier.network if earlier else None,
        host=host,
        certificate=tls_certificate,
        key=tls_key,
        authority=tls_ca,
    )
    directories = membership.without_guests(home, directories)
    if was_running := cluster.is_up:
        _require_same(cluster, directories, profile, port, serving, workers, allow_faults)
        if key_file:
            with key_files.offered(home, key_file):
                pass
        cluster.restart()
        if serving and serving.certificate and (pid := cluster.processes.pid(COORDINATOR)):
            os.kill(pid, signal.SIGHUP)  # It reads the certificate again, which may be renewed.
        report = Admin(cluster.connection).get("status", Status)
    else:
        _prepare(home, directories, profile, key_file)
        if workers is not None:
            with home.editing() as config:
                config.workers = workers
        with key_files.offered(home, key_file), network.offered(home, serving):
            report = cluster.start(detach=detach, port=port, allow_faults=allow_faults)
    attached = not detach and not was_running
    try:
        report = _catch_up(cluster, report)
        _warn_of(home, earlier.port if earlier and port is None else None, report)
        _announce(cluster, report, was_running, attached, as_json)
        if attached:
            _stay(cluster)
    except KeyboardInterrupt:
        if not attached:
            raise
        cluster.stop()
        echo("\nStopped.", err=True)


def interrupt_on_signals() -> None:
    """Make SIGTERM and SIGHUP unwind the stack as Ctrl-C does. `nohup` is respected."""
    for number in signal.SIGTERM, signal.SIGHUP:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, signal.default_int_handler)


def _claim(cluster: LocalCluster) -> None:
    for warning in cluster.claim_home() if cluster.home.exists() else []:
        warn(warning)


def _prepare(
    home: Home, directories: tuple[Path, ...], profile: Profile | None, key_file: Path | None
) -> None:
    if not home.exists():
        chosen = profile or disks.fitting_profile(len(directories))
        if directories:
            _require_enough(len(directories), chosen)
        with key_files.for_new_home(key_file, home, directories) as is_created:
            disks.create_home(home, directories, chosen, key_file)
        if chosen not in (profile, DEFAULT_PROFILE):
            echo(_explain(chosen, has_key_file=bool(key_file)), err=True)
        if is_created:
            warn(key_files.copy_advice(key_file))
        return
    with home.editing() as config:
        disks.follow_disks(config, directories)
        if profile and str(profile) != config.profile:
            _require_enough(len(config.disks), profile)
            before, config.profile = Profile.parse(config.profile), str(profile)
            warn(f"Profile {profile} is for new buckets. Existing buckets keep theirs.")
            if profile.k < before.k and not config.key_file:
                warn(f"If it is encrypted, the key's threshold falls to {profile.k} of its disks.")


def _explain(profile: Profile, *, has_key_file: bool) -> str:
    fewest = profile.fewest_disks
    needed = f"all {profile.n}" if fewest == profile.n else f"{fewest} of the {profile.n}"
    key = f"The key's threshold is {profile.k}: whoever has any {count_text(profile.k, 'disk')}"
    return (
        f"For {profile.n} disks, the profile is {profile}: your files survive the loss of any "
        f"{count_text(profile.m, 'disk')}, and take {profile.n / profile.k:.2g} times their size. "
        f"A write needs {needed} disks."
        + f" {key} can read everything, unless you use a key file."
        * (not has_key_file)
    )


def _require_enough(count: int, profile: Profile) -> None:
    try:
        disks.require_enough(count, profile)
    except HomeError as error:
        raise click.UsageError(str(error)) from None


def _require_same(
    cluster: LocalCluster,
    directories: tuple[Path, ...],
    profile: Profile | None,
    port: int | None,
    serving: Network | None,
    workers: int | None,
    allow_faults: bool,
) -> None:
    config = cluster.home.load()
    disks.follow_disks(config, directories)
    if (
        config.disks != cluster.disks
        or port not in (None, config.port)
        or workers not in (None, config.workers)
        or serving != config.network
        or str(profile or config.profile) != config.profile
        or (allow_faults and not cluster.allows_faults)
    ):
        raise HomeError(
            "The cluster is running with other settings. To change them, first run: raidpoly down"
        )


def _catch_up(cluster: LocalCluster, report: Status) -> Status:
    try:
        return membership.catch_up(cluster, Admin(cluster.connection), report)
    except RaidpolyError as error:
        warn(f"A change of disks is not in the home yet. The next `up` tries again. {error}")
        return report


def _warn_of(home: Home, earlier_port: int | None, report: Status) -> None:
    config = home.load()
    if earlier_port not in (None, config.port):
        warn(f"Port {earlier_port} is taken, so the cluster has moved to port {config.port}.")
    present = [disk for disk in config.disks if disks.is_present(config, disk)]
    for disk in config.disks:
        if disk not in present:
            warn(
                f"Disk {disk.id} is missing from {disk.path}. Mount it, or if it is dead, "
                f"run: raidpoly disk replace {disk.id} NEW_DIR"
            )
    for group in sharing_a_device(disk.path for disk in present):
        names = f"All {len(group)} disks" if len(group) == len(config.disks) else ", ".join(group)
        warn(
            f"{names} share one physical device, and will be lost together if it fails. "
            "For data you care about, give each disk a device of its own."
        )
    for warning in network.warnings(config) + report.warnings:
        warn(warning)
    if report.catalog == "outdated":
        warn(
            f"If {home.path} is a copy of a home that has used these disks since, keep only one "
            "of the two. Nothing is lost: `raidpoly recover` brings either up to date."
        )


def _announce(
    cluster: LocalCluster, report: Status, was_running: bool, attached: bool, as_json: bool
) -> None:
    endpoint = cluster.connection.public_endpoint
    if as_json:
        print_json(UpReport(endpoint=endpoint, home=str(cluster.home.path), status=report))
        return
    online = sum(disk.state != "offline" for disk in report.disks)
    echo(
        f"raidpoly is {'already ' * was_running}up at {paint(endpoint, None, bold=True)} with "
        f"{online} of {count_text(len(cluster.disks), 'disk')}, profile {report.profile}."
    )
    echo(headline(report))
    echo()
    for purpose, command in [
        ("Store a file", "raidpoly put FILE BUCKET"),
        ("Use S3 tools", 'eval "$(raidpoly env)"'),
        ("Stop", "Ctrl-C" if attached else "raidpoly down"),
    ]:
        echo(f"  {paint(purpose.ljust(14), 'dim')}{command}")


def _stay(cluster: LocalCluster) -> None:
    """Until `raidpoly down`, which ends the watchdog last."""
    processes = cluster.processes
    watchdog, alive = processes.pid(WATCHDOG), set(processes.running())
    while watchdog and processes.pid(WATCHDOG) == watchdog:
        time.sleep(WATCH_SECONDS)
        before, alive = alive, set(processes.running())
        for name in sorted(before - alive) if cluster.wanted else []:
            warn(f"The {name} process has ended; see {processes.log_file(name)}")
        if COORDINATOR not in alive and cluster.wanted:
            # Whatever supervises this command must learn that nothing is being served.
            cluster.stop()
            raise HomeError("The cluster has stopped. Start it again with: raidpoly up")
    echo("Stopped.", err=True)


@click.command()
@json_option
def down(as_json: bool) -> None:
    """Stop the cluster on this machine. Its data stays on its disks."""
    cluster = LocalCluster(Home())
    was_running = bool(cluster.processes.running())
    cluster.stop()
    if as_json:
        print_json(DownReport(stopped=was_running))
    else:
        echo("Stopped." if was_running else f"No cluster is running in {safe(cluster.home.path)}.")
        if unit := systemd.installed(cluster.home):
            echo(
                f"It starts again at boot, or with: {unit.command('systemctl', 'start')}", err=True
            )


@click.command()
@json_option
def env(as_json: bool) -> None:
    """Print the variables that point S3 tools at the cluster on this machine.

    \b
      eval "$(raidpoly env)"
    """
    _claim(LocalCluster(home := Home()))  # A copy still has the port of its original.
    connection = local_connection(home)
    variables = {
        **network.client_variables(home.load()),
        "AWS_ACCESS_KEY_ID": connection.credentials.access_key,
        "AWS_SECRET_ACCESS_KEY": connection.credentials.secret_key,
        "AWS_REGION": DEFAULT_REGION,
        "AWS_DEFAULT_REGION": DEFAULT_REGION,
    }
    if not LocalCluster(home).running:
        warn("The cluster is not running. Start it with: raidpoly up")
    if as_json:
        print_json(variables)
        return
    for name, value in variables.items():
        click.echo(f"export {name}={shlex.quote(value)}")
    # Left over from another service, these would outrank or spoil the lines above.
    for name in "AWS_ENDPOINT_URL_S3", "AWS_SESSION_TOKEN":
        if name in os.environ:
            click.echo(f"unset {name}")
