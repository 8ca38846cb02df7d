"""The listing that `sync` and `du` go by."""

from typing import Annotated

from msgspec import Meta, Struct

from coordinator.api.admin.routing import Route
from coordinator.api.auth.rules import actions
from coordinator.api.auth.rules.decision import Question
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.namespace import files
from coordinator.cluster import Cluster
from raidpoly.protocol.reports.files import FilePage


class Listing(Struct, forbid_unknown_fields=True):
    bucket: Annotated[str, Meta(pattern="^[ -~]*$")]
    prefix: str = ""
    after: str = ""


async def list_files(cluster: Cluster, _: Identity, asked: Listing) -> FilePage:
    cluster.pool.require_proven_catalog()  # An outdated listing would make `sync` delete files.
    return await cluster.catalog.scan(files.page, asked.bucket, asked.prefix, asked.after)


def _as_listing(identity: Identity, asked: Listing) -> list[Question]:
    facts = {"s3:prefix": [asked.prefix]}
    return [Question(identity, actions.LIST_BUCKET, asked.bucket, facts=lambda: facts)]


ROUTES = [Route("GET", "files", Listing, list_files, Role.READ_ONLY, _as_listing)]
