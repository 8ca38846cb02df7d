"""`raidpoly du`."""

import click

from raidpoly.cli.batch import with_client
from raidpoly.cli.options import ADDRESS, Address, json_option, pass_connection
from raidpoly.cli.output import echo, print_json, safe, size_text
from raidpoly.client.admin import Admin
from raidpoly.client.client import Client
from raidpoly.client.connection import Connection
from raidpoly.client.errors import NotFoundError
from raidpoly.client.sync.stored_side import pages
from raidpoly.client.trees import as_prefix, exists
from raidpoly.protocol.reports.files import Usage, UsageReport
from raidpoly.protocol.reports.status import Bucket
from raidpoly.wording import count_text


@click.command()
@click.argument("target", metavar="[BUCKET[/FOLDER]]", type=ADDRESS, required=False)
@json_option
@pass_connection
def du(connection: Connection, target: Address | None, as_json: bool) -> None:
    """Show the size of each bucket, or of a folder and of each folder in it.

    These are the objects' own sizes, without parity or old versions.
    """
    admin = Admin(connection)
    if target:
        report = with_client(connection, lambda store: _of_folder(store, admin, target))
    else:
        report = UsageReport(name="total")
        for bucket in admin.get("buckets", list[Bucket]):
            usage = Usage(name=bucket.name, objects=bucket.objects, size_bytes=bucket.size_bytes)
            report.folders.append(usage)
            report.objects += usage.objects
            report.size_bytes += usage.size_bytes
    if as_json:
        print_json(report)
        return
    for usage in *report.folders, report:
        objects = count_text(usage.objects, "object")
        echo(f"{size_text(usage.size_bytes):>10}  {objects:>17}  {safe(usage.name)}")


async def _of_folder(store: Client, admin: Admin, target: Address) -> UsageReport:
    prefix, report = as_prefix(target.key), UsageReport(name=str(target))
    async for page in pages(admin, target.bucket, prefix):
        for file in page:
            counted: list[Usage] = [report]
            if (end := file.key.find("/", len(prefix))) >= 0:
                name = f"{target.bucket}/{file.key[: end + 1]}"
                if not report.folders or report.folders[-1].name != name:
                    report.folders.append(Usage(name=name))
                counted.append(report.folders[-1])
            for usage in counted:
                usage.objects += 1
                usage.size_bytes += file.size_bytes
    if target.key and not report.objects:
        if not await exists(store, *target):
            raise NotFoundError(f"There is nothing at {target}. See: raidpoly ls {target.bucket}")
        report.objects, report.size_bytes = 1, (await store.stat(*target)).size_bytes
    return report
