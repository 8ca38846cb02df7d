"""`raidpoly-coordinator catalog`: backup, restore and move."""

import asyncio
import json
from pathlib import Path

from coordinator.catalog import transfer
from coordinator.catalog.engines.location import file_of
from coordinator.settings import PREFIX, Settings
from raidpoly.client.home import Home
from raidpoly.service.settings import SettingsError, load_values


def run(flags: dict[str, object]) -> None:
    action, other, as_json = flags.pop("action"), str(flags.pop("other")), flags.pop("json", False)
    catalog = load_values(Settings, PREFIX, flags).get("catalog")
    if catalog is None:
        # `raidpoly up` knows only the catalog in its home, so that one is not moved by default.
        if action == "move" or not Home().exists():
            raise SettingsError("Name the catalog with --catalog, --config or RAIDPOLY_CATALOG.")
        catalog = str(Home().catalog_file)
    if action == "move":
        copying = transfer.move(catalog, other)
        next_step = "Point every coordinator's catalog setting at the target, and start them."
    elif action == "backup":
        copying = transfer.back_up(catalog, _file(other))
        next_step = "The backup holds access keys, so keep it private."
    else:
        copying = transfer.restore(_file(other), catalog)
        next_step = "Start one coordinator and the nodes, then run: raidpoly recover"
    counts = asyncio.run(copying)
    if as_json:
        print(json.dumps({"rows": counts}))
    else:
        print(f"Copied {sum(counts.values()):,} rows, for {counts['objects']:,} objects.")
        print(next_step)


def _file(text: str) -> Path:
    if (path := file_of(text)) is None:
        raise SettingsError("A backup is a file. Give its path, and the database with --catalog.")
    return path
