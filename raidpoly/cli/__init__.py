"""The `raidpoly` command. Each command parses, calls one function and prints.

It may import every other package of the library.
"""

import importlib
import io
import os
import sys
from typing import TYPE_CHECKING, Any

import click

from raidpoly.errors import RaidpolyError
from raidpoly.start_up import spare_needless_collections

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

# name: ("module:attribute" under this package, the line shown by --help)
COMMANDS: dict[str, tuple[str, str]] = {
    "demo": ("demo:demo", "Watch a file survive dead nodes and damaged disks."),
    "up": ("local:up", "Start a cluster on this machine."),
    "down": ("local:down", "Stop it."),
    "service": ("service:service", "Have it start at boot."),
    "logs": ("logs:logs", "Show its logs."),
    "env": ("local:env", "Print the variables that point S3 tools at it."),
    "status": ("status:status", "Show health and disks."),
    "console": ("console:console", "Open the web console."),
    "put": ("put:put", "Store files, directory trees or standard input."),
    "get": ("get:get", "Fetch an object, a folder or a bucket."),
    "sync": ("sync:sync", "Make a folder like a directory, or the reverse."),
    "ls": ("objects:ls", "List buckets or objects."),
    "stat": ("stat:stat", "Show an object and where its shards live."),
    "du": ("usage:du", "Show the size of buckets and folders."),
    "share": ("share:share", "Print a link to an object."),
    "cp": ("copy:cp", "Copy an object or a folder."),
    "mv": ("copy:mv", "Rename an object or a folder."),
    "rm": ("objects:rm", "Delete objects."),
    "restore": ("restore:restore", "Make a folder look as it did at some moment."),
    "bucket": ("bucket:bucket", "List, create and remove buckets; change their profile."),
    "node": ("node:node", "List, join, drain, replace and remove nodes."),
    "disk": ("disk:disk", "List, add, drain, replace and remove disks."),
    "repair": ("repair:repair", "Rebuild missing and damaged shards."),
    "recover": ("recovery:recover", "Rebuild the catalog, or the whole cluster, from the disks."),
    "rescue": ("recovery:rescue", "Get files back from bare disks, with no server."),
    "simulate": ("simulate:simulate", "Inject faults, run drills and forecast durability."),
    "audit": ("audit:audit", "Check that the disks hold what was uploaded."),
    "alert": ("alert:alert", "Be told when a disk fails."),
    "key": ("key:key", "Create, list and revoke access keys."),
    "encryption": ("encryption:encryption", "Show, enable and rotate encryption."),
    "algebra": ("algebra:algebra", "Interpolate, decode, factor and test polynomials."),
}


class LazyGroup(click.Group):
    def __call__(self, *arguments: Any, **options: Any) -> Any:
        spare_needless_collections()
        return super().__call__(*arguments, **options)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, attribute = COMMANDS[cmd_name][0].split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, line) for name, (_, line) in COMMANDS.items()])

    def shell_complete(self, ctx: click.Context, incomplete: str) -> list["CompletionItem"]:
        """Without importing every command."""
        from click.shell_completion import CompletionItem

        offers = ((name, line) for name, (_, line) in COMMANDS.items())
        found = [
            CompletionItem(name, help=line) for name, line in offers if name.startswith(incomplete)
        ]
        return found + click.Command.shell_complete(self, ctx, incomplete)

    def invoke(self, ctx: click.Context) -> object:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            click.echo("\nInterrupted.", err=True)
            ctx.exit(130)
        except BrokenPipeError:
            raise  # The reader has had enough, and click ends quietly.
        except (RaidpolyError, OSError, UnicodeError) as error:
            from raidpoly.cli.output import error_text

            _drop_unwritable_output()
            raise click.ClickException(error_text(error)) from None


def _drop_unwritable_output() -> None:
    """Or Python would try it again as it exits, and complain a second time."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="raidpoly", message="raidpoly %(version)s")
def main() -> None:
    """Keep files you cannot afford to lose on disks you do not trust."""
