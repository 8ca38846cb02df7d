"""The coordinator's HTTP server: one port for S3 and for the routes that begin with `/_`."""

import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple

from aiohttp import web

from coordinator.api import admin
from coordinator.api.admin import status
from coordinator.api.admin.routing import PREFIX, AdminApi, NoArguments
from coordinator.api.alerts.alerter import JOB as ALERTS_JOB
from coordinator.api.alerts.alerter import Alerter
from coordinator.api.announcements import handle_announcement
from coordinator.api.auth.authenticator import Authenticator
from coordinator.api.auth.gate import Gate
from coordinator.api.connections import NewConnection, server_options
from coordinator.api.console.pages import CONSOLE_PATH, handle_console
from coordinator.api.metrics import measure, work_done
from coordinator.api.s3.api import S3Api
from coordinator.catalog.access.identity import Identity, Role
from coordinator.catalog.transactions.clock import Clock
from coordinator.cluster import Cluster, open_cluster
from coordinator.settings import Settings
from coordinator.workers import Worker
from raidpoly.protocol.messages import ANNOUNCE_PATH
from raidpoly.service.listener import Handler, listen
from raidpoly.service.process import releasing_idle_memory

log = logging.getLogger(__name__)


class Running(NamedTuple):
    cluster: Cluster
    url: str


@contextlib.asynccontextmanager
async def serving(
    settings: Settings, clock: Clock | None = None, worker: Worker | None = None
) -> AsyncIterator[Running]:
    opening = worker.open_cluster(settings, work_done) if worker else open_cluster(settings, clock)
    async with opening as cluster:
        authenticator = Authenticator(cluster.catalog, settings)
        gate = Gate(cluster)
        s3 = S3Api(cluster, authenticator, gate)
        admin_api = AdminApi(cluster, admin.ROUTES, authenticator.authenticate_with_body, gate)
        # No bucket's name begins with an underscore, so these prefixes take nothing from S3.
        routes: dict[str, Handler] = {
            ANNOUNCE_PATH: partial(handle_announcement, cluster),
            CONSOLE_PATH: handle_console,
            PREFIX: admin_api.handle,
        }

        async def handle(request: web.BaseRequest) -> web.StreamResponse:
            if worker and worker.has_news():
                await worker.catch_up()
            if request.raw_path.startswith("/_") and not s3.bucket_in_host(request):
                for prefix, handler in routes.items():
                    if request.raw_path.startswith(prefix):
                        response = await handler(request)
                        if worker:
                            worker.tell_of_changes()
                        return response
            return await s3.handle(request)

        overseer = Identity(settings.access_key, Role.ADMIN)
        alerter = Alerter(cluster, partial(status.describe, cluster, overseer, NoArguments()))
        cluster.background.every(
            settings.job_interval_seconds,
            ALERTS_JOB,
            alerter.background_pass,
            leased=True,
            outlasts_catalog=True,
        )
        await cluster.background.start()
        listening = listen(
            handle,
            settings,
            is_ready=cluster.is_ready,
            measure=partial(measure, cluster, with_work=not worker),
            is_hosted=s3.bucket_in_host,
            local_port=settings.local_port,
            server_options=server_options(settings),
            accept=partial(NewConnection, settings=settings),
            tally=worker.tally if worker else None,
        )
        async with (
            contextlib.aclosing(alerter),
            releasing_idle_memory(lambda: cluster.store.transfers),
            listening as url,
        ):
            if not worker:
                log.info("the coordinator is listening at %s", url)
            yield Running(cluster, url)
