"""docs/tutorial.md, followed on ext4 drives. Its comments say what happens to the hardware."""

import re
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

from tests.drives.drives import Drive
from tests.live import COMMAND, Cli, wait_for
from tests.systemctl import stand_ins

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
STEP = re.compile(
    r"^<!-- (?P<event>.*) -->$|^\$ (?P<command>.*)\n(?P<shown>(?:[^$`\n].*\n|\n)*)", re.M
)
VARYING = {
    r"\b[0-9a-f]{8,16}\b": "ID",
    r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d:\d\d(\.\d+)?([+-]\d\d:\d\d)?": "TIME",
    r"[\d.]+ (B|[KMG]iB)\b|[\d.]+%": "SIZE",
    r"127\.0\.0\.1:\d+": "ADDRESS",
    r"\S+ kernel$": "KERNEL",
    r"(?<=failing)\s+SIZE\s+-\s+[1-9]\d*": " SOME ERRORS",
    # Repair in the background races the command, and may leave it any part of the work, or none.
    r"^Mended \d+ segments?, writing SIZE\.\n": "",
    # Another test's cluster may have the usual port for a moment.
    r"^Warning: Port \d+ is taken.*\n": "",
    r" +": " ",
}


def comparable(output):
    for pattern, name in VARYING.items():
        output = re.sub(pattern, name, output, flags=re.M)
    # Warnings about disks come in the order of the disks' ids.
    return re.sub(r"(Warning: .*\n)+", lambda run: "".join(sorted(run[0].splitlines(True))), output)


class Hook(BaseHTTPRequestHandler):
    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        self.send_response(204)
        self.end_headers()


@pytest.fixture
def hook_url():
    with HTTPServer(("127.0.0.1", 0), Hook) as server:
        threading.Thread(target=server.serve_forever).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_the_commands_print_what_the_tutorial_shows(tmp_path, make_drives, hook_url):
    third = make_drives(7)[3]  # They are numbered from 0, and the tutorial's from 1.
    page = PAGE.read_text("utf-8").replace("/mnt/disk", f"{tmp_path}/disk")
    page = page.replace("/home/you", str(tmp_path)).replace("https://hooks.example.com", hook_url)
    cli = Cli(tmp_path / ".local/share/raidpoly")
    env = {name: value for name, value in cli.env.items() if not re.match("RAIDPOLY_|XDG_", name)}
    path = f"{stand_ins(tmp_path / 'bin')}:{Path(COMMAND).parent}:{env['PATH']}"
    env |= {"HOME": str(tmp_path), "USER": "root", "PATH": path}

    def let_the_drive_die():
        third.die()
        wait_for(lambda: "failing" in cli("status", status=None).stdout)

    def mount_a_new_drive():
        third.path.rmdir()
        third.image.unlink()
        Drive(third.path)

    events = {
        "The third drive dies.": let_the_drive_die,
        "A new drive is mounted in its place.": mount_a_new_drive,
    }
    steps = list(STEP.finditer(page))
    assert sum(bool(step["command"]) for step in steps) == page.count("\n$ ") > 20
    try:
        for step in steps:
            if step["event"]:
                events.pop(step["event"])()
                continue
            done = subprocess.run(
                ["bash", "-o", "pipefail", "-c", step["command"].removeprefix("sudo ")],
                cwd=tmp_path,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
                timeout=200,
            )
            assert comparable(done.stdout) == comparable(step["shown"]), step["command"]
            assert done.returncode == 0, step["command"]
    finally:
        cli.cluster.stop(kill=True)
    assert not events
