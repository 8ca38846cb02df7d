"""The `raidpoly-coordinator` command."""

import argparse
import re
import secrets
import sys
from functools import partial
from typing import Any

from coordinator.settings import PREFIX, Settings
from raidpoly.service.logs import configure_logs
from raidpoly.service.process import importing_the_server, reporting_errors, run_service
from raidpoly.service.settings import SettingsError, add_service_flags, load_settings
from raidpoly.service.workers.crew import Crew
from raidpoly.start_up import spare_needless_collections

_NODE_VARIABLE = re.compile(f"(?!{PREFIX})[A-Z][A-Z0-9_]*")
_CATALOG_HELP = "the path of a SQLite file, or a postgresql:// URL"
_CATALOG_ACTIONS = {
    "backup": ("FILE", "Copy the catalog into a new SQLite file, while the cluster runs."),
    "restore": ("FILE", "Copy a backup into an empty catalog."),
    "move": ("TARGET", "Move the catalog to an empty database. Stop the coordinators first."),
}


def main() -> None:
    spare_needless_collections()
    parser = _parser()
    flags = vars(parser.parse_args())
    command = flags.pop("command", None)
    with reporting_errors(parser.prog):
        if command == "secrets":
            _print_secrets(flags["nodes"])
        elif command == "catalog":
            from coordinator import catalog_command

            catalog_command.run(flags)
        else:
            _serve(parser.prog, flags)


def _serve(name: str, flags: dict[str, Any]) -> None:
    with importing_the_server():
        from coordinator.api.server import serving
        from coordinator.workers import Worker, count_workers, share_of
        from raidpoly.service.supervisor import Supervisor

    settings = load_settings(Settings, PREFIX, flags)
    if (count := count_workers(settings)) == 1:
        return run_service(name, settings, serving)

    def work(crew: Crew) -> None:
        with reporting_errors(name):
            run_service(
                name, share_of(settings, count), partial(serving, worker=Worker(crew)), crew
            )

    configure_logs(name, settings.log_level, settings.log_format)
    sys.exit(Supervisor(settings, count, work, settings.local_port).run())


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "raidpoly-coordinator",
        description="With no command, serve S3 and the admin API.",
        epilog=f"Any setting can be given in the --config file, or as {PREFIX}<SETTING>.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("--catalog", help=_CATALOG_HELP)
    parser.add_argument("--profile", metavar="K+M", help="for new buckets (default: 4+2)")
    parser.add_argument("--key-file", metavar="FILE", help="the file that wraps the cluster's key")
    parser.add_argument("--workers", metavar="N", help="processes (default: half the cores)")
    add_service_flags(parser)
    commands = parser.add_subparsers(dest="command", metavar="[COMMAND]")
    new = commands.add_parser("secrets", help="Print the id, secrets and key for a new cluster.")
    new.add_argument(
        "--nodes",
        nargs="+",
        default=[],
        metavar="NAME",
        help="also print each one's own secret, as NAME_SECRET",
    )
    catalog = commands.add_parser("catalog", help="Back up, restore or move the catalog.")
    actions = catalog.add_subparsers(dest="action", required=True)
    for name, (other, text) in _CATALOG_ACTIONS.items():
        action = actions.add_parser(
            name, help=text, description=text, argument_default=argparse.SUPPRESS
        )
        action.add_argument("other", metavar=other)
        action.add_argument("--catalog", help=_CATALOG_HELP)
        action.add_argument("--config", metavar="FILE", help="the coordinator's TOML file")
        action.add_argument("--json", action="store_true", help="print the rows copied, as JSON")
    return parser


def _print_secrets(nodes: list[str]) -> None:
    """In the one form that shells, systemd, Compose and kubectl all read."""
    from raidpoly.client.home import Config
    from raidpoly.protocol.node_secret import node_secret

    variables = {f"{node.upper().replace('-', '_')}_SECRET": node for node in nodes}
    if len(variables) < len(nodes) or not all(map(_NODE_VARIABLE.fullmatch, variables)):
        raise SettingsError(
            "Each name must make a variable of its own, so use letters, digits and hyphens. "
            "For another, start the coordinator and run: raidpoly node add NAME --env"
        )
    new = Config()
    for name in "cluster_id", "cluster_secret", "access_key", "secret_key":
        print(f"{PREFIX}{name.upper()}={getattr(new, name)}")
    print(f"{PREFIX}METRICS_TOKEN={secrets.token_hex(20)}")
    for variable, node in variables.items():
        print(f"{variable}={node_secret(new.cluster_id, new.cluster_secret, node, 0)}")
