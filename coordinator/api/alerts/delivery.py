"""Sends one message to one URL. No error, log line or listing shows what may be secret in it."""

import asyncio
import contextlib
import logging
import os
import re
import ssl
import threading
from concurrent.futures import Future
from typing import Any

import aiohttp
import msgspec
from yarl import URL

from coordinator.errors import RefusedError
from raidpoly.errors import RaidpolyError
from raidpoly.protocol.reports.alerts import Message

TIMEOUT_SECONDS = 10.0
MAX_URL_CHARACTERS = 2048
_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+]{1,19})://")


class DeliveryError(RaidpolyError):
    """It says why, and never where."""


def shown(url: str) -> str:
    """For other services even the host may be a token."""
    with contextlib.suppress(ValueError):
        if _is_web(url):
            return f"{URL(url).origin()}/…"
    return f"{found[1] if (found := _SCHEME.match(url)) else '?'}://…"


def require_usable(url: str) -> None:
    advice = "Write it like https://HOST/PATH, or as Apprise's manual says for that service."
    if len(url) > MAX_URL_CHARACTERS or not url.isprintable() or not _SCHEME.match(url):
        raise RefusedError(f"That is not a URL of up to {MAX_URL_CHARACTERS} characters. {advice}")
    try:
        is_usable = bool(URL(url).origin().host) if _is_web(url) else _service(url) is not None
    except ValueError:
        is_usable = False
    except DeliveryError as error:
        raise RefusedError(str(error)) from None
    if not is_usable:
        raise RefusedError(f"Alerts cannot be sent to that URL. {advice}")


async def deliver(url: str, message: Message) -> None:
    try:
        async with asyncio.timeout(TIMEOUT_SECONDS):
            await (_post(url, message) if _is_web(url) else _notify(url, message))
    except TimeoutError:
        raise DeliveryError(f"there was no answer in {TIMEOUT_SECONDS:.0f} seconds") from None


def _is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


async def _post(url: str, message: Message) -> None:
    body, headers = msgspec.json.encode(message), {"Content-Type": "application/json"}
    try:
        async with (
            aiohttp.ClientSession() as session,
            session.post(url, data=body, headers=headers, allow_redirects=False) as answer,
        ):
            if answer.status >= 300:
                raise DeliveryError(f"it answered with HTTP status {answer.status}")
    # The texts of these errors quote the URL.
    except ssl.SSLError:
        raise DeliveryError("its certificate or its TLS is not accepted") from None
    except OSError as error:
        number = error.errno or 0
        cause = os.strerror(number) if number > 0 else "its name is not known"
        raise DeliveryError(f"it cannot be reached ({cause})") from None
    except (aiohttp.ClientError, ValueError):
        raise DeliveryError("it did not give an HTTP answer") from None


async def _notify(url: str, message: Message) -> None:
    """On a daemon thread, so that a service which hangs does not hold up the process's exit."""
    future: Future[None] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            service, kind = _service(url), "failure" if message.state == "firing" else "success"
            if not (service and service.notify(message.text, message.title, notify_type=kind)):
                raise DeliveryError("the service refused it, or cannot be reached")
        except Exception as error:  # Any of Apprise's many plugins may raise, and quote the URL.
            is_ours = isinstance(error, DeliveryError)
            future.set_exception(error if is_ours else DeliveryError("Apprise failed on it"))
        else:
            future.set_result(None)

    threading.Thread(target=work, daemon=True).start()
    await asyncio.wrap_future(future)


def _service(url: str) -> Any:
    try:
        import apprise
    except ImportError:
        raise DeliveryError(
            "URLs other than http and https need Apprise. On the coordinator's machine, run: "
            "pip install 'raidpoly[alerts]'"
        ) from None
    for name in "apprise", "urllib3":  # Both log URLs.
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    service = apprise.Apprise()
    return service if service.add([url]) else None
