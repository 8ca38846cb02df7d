"""Ends an attached cluster whose owner has died. Its input is a pipe that only the owner holds."""

import contextlib
import sys


def main(path: str, fate: str) -> None:
    sys.stdin.buffer.read()
    # Imported late, to keep this process small while it waits.
    import shutil

    from raidpoly.client.home import Home
    from raidpoly.local.processes import Processes

    home = Home(path)
    with home.locked("processes"):
        with contextlib.suppress(OSError):
            home.launch_file.unlink()
        Processes(home).end_services(kill=fate == "discard")
        if fate == "discard":
            shutil.rmtree(home.path, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
