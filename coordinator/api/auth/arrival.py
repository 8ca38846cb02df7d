"""Where a request came from, and how. A proxy's word counts only if a setting names the proxy."""

import functools
import ipaddress
import time

from aiohttp import web

from coordinator.catalog.access.identity import Identity
from coordinator.settings import Settings

_Address = ipaddress.IPv4Address | ipaddress.IPv6Address
_parse_network = functools.cache(ipaddress.ip_network)


def facts_of_arrival(
    request: web.BaseRequest, identity: Identity | None, settings: Settings
) -> dict[str, list[str]]:
    """The condition keys that any request has, whichever API it calls."""

    def is_proxy(address: _Address | None) -> bool:
        networks = (_parse_network(text, False) for text in settings.trusted_proxies)
        return address is not None and any(address in network for network in networks)

    address, is_secure, tls_version = _parse_address(request.remote or ""), request.secure, None
    if is_proxy(address):
        # Each proxy appends its own client, so what stands further left may be made up.
        hops = _listed(request, "X-Forwarded-For")
        address = _parse_address(hops.pop()) if hops else None
        while hops and is_proxy(address):
            address = _parse_address(hops.pop())
        is_secure = _listed(request, "X-Forwarded-Proto")[-1:] == ["https"]
    elif tls := request.get_extra_info("ssl_object"):
        tls_version = (tls.version() or "").removeprefix("TLSv")
    now = time.time()
    facts = {
        "aws:sourceip": str(address) if address else None,
        "aws:securetransport": str(is_secure).lower(),
        "s3:tlsversion": tls_version,
        "aws:currenttime": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(now)),
        "aws:epochtime": str(int(now)),
        "aws:referer": request.headers.get("Referer"),
        "aws:useragent": request.headers.get("User-Agent"),
        "aws:principaltype": "User" if identity else "Anonymous",
        "aws:userid": identity.principal if identity else "anonymous",
        "aws:username": identity.principal if identity else None,
    }
    return {key: [value] for key, value in facts.items() if value is not None}


def _listed(request: web.BaseRequest, header: str) -> list[str]:
    lines = request.headers.getall(header, ())
    return [item.strip().lower() for line in lines for item in line.split(",")]


def _parse_address(text: str) -> _Address | None:
    if text.startswith("[") or text.count(":") == 1:  # Some proxies add the port.
        text = text[1:].partition("]")[0] if text.startswith("[") else text.partition(":")[0]
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
