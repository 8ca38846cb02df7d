"""The `raidpoly-node` command."""

import argparse
from pathlib import Path

from nodes.joining import load_node_settings
from nodes.settings import PREFIX, Settings
from raidpoly.service.process import importing_the_server, reporting_errors, run_service
from raidpoly.service.settings import SettingsError, add_service_flags
from raidpoly.shards.directory import DiskError
from raidpoly.shards.marker import format_disk, read_marker
from raidpoly.start_up import spare_needless_collections


def main() -> None:
    spare_needless_collections()
    parser = _parser()
    flags = vars(parser.parse_args())
    format_only = flags.pop("format_only", False)
    with reporting_errors(parser.prog):
        settings = load_node_settings(flags)
        if format_only:
            _format(settings)
        else:
            with importing_the_server():
                from nodes.lifecycle import serving

            run_service(parser.prog, settings, serving)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "raidpoly-node",
        description="Serve disks to a cluster's coordinators.",
        epilog=f"Any setting can be given in the --config file, or as {PREFIX}<SETTING>.",
        argument_default=argparse.SUPPRESS,
    )
    add = parser.add_argument
    add("disks", nargs="*", metavar="DISK_DIR", help="one directory on each disk")
    add("--join", metavar="TOKEN", help="from `raidpoly node add`; formats only the first time")
    add("--name", help="unique in the cluster (default: the host's name)")
    add("--zone", help="a label shared by nodes that can fail together")
    add("--coordinator", dest="coordinators", action="append", metavar="URL", help="repeatable")
    add("--advertise", metavar="URL", help="where coordinators reach this node")
    add("--format", action="store_true", help="make disks of the empty directories, then serve")
    add("--format-only", action="store_true", help="make disks of the empty directories, and exit")
    add("--allow-faults", action="store_true", help="let `raidpoly simulate` damage these disks")
    add_service_flags(parser)
    return parser


def _format(settings: Settings) -> None:
    if not settings.disks:
        raise SettingsError("There is nothing to format. Give DISK_DIR, or set disks.")
    for path in map(Path, settings.disks):
        known = read_marker(path)
        marker = known or format_disk(path, settings.cluster_id)
        if not marker.is_of(settings.cluster_id):
            raise DiskError(f"{path} is a disk of another cluster. Give an empty directory.")
        print(f"{path} is {'already' if known else 'now'} disk {marker.disk}.")
