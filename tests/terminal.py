"""The `raidpoly` command, run inside the test's process against a `served` cluster."""

import json
import signal

from click.testing import CliRunner

from raidpoly.cli import main
from tests.rig import ACCESS_KEY, SECRET_KEY


class Command:
    def __call__(self, *arguments, status=0):
        handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGHUP)}
        try:
            done = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        assert done.exit_code == status, done.output
        return done

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)


def command_on(served, folder, monkeypatch):
    for name, value in {
        "AWS_ENDPOINT_URL": served.rig.url,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "RAIDPOLY_HOME": folder / "home",
        "XDG_CACHE_HOME": folder / "cache",
    }.items():
        monkeypatch.setenv(name, str(value))
    return Command()
