"""A distributed, erasure-coded object store.

This is the library and the `raidpoly` command. It imports neither service.
"""

import importlib

TYPE_CHECKING = False  # Type checkers take it as true, and `typing` need not be imported.
if TYPE_CHECKING:
    from raidpoly.client.client import Client as Client
    from raidpoly.client.errors import AccessDeniedError as AccessDeniedError
    from raidpoly.client.errors import IntegrityError as IntegrityError
    from raidpoly.client.errors import NotFoundError as NotFoundError
    from raidpoly.client.errors import RequestError as RequestError
    from raidpoly.client.errors import UnavailableError as UnavailableError
    from raidpoly.client.errors import UnreachableError as UnreachableError
    from raidpoly.client.info import Entry as Entry
    from raidpoly.client.info import ObjectInfo as ObjectInfo
    from raidpoly.client.info import Version as Version
    from raidpoly.codec import Codec as Codec
    from raidpoly.codec import Correction as Correction
    from raidpoly.codec import DecodeError as DecodeError
    from raidpoly.errors import RaidpolyError as RaidpolyError
    from raidpoly.protocol.reports.audit import AuditReport as AuditReport
    from raidpoly.protocol.reports.history import RestoreReport as RestoreReport

    __version__: str

# name: the module that defines it, loaded on first use so that `import raidpoly` is instant
_EXPORTS = {
    "AccessDeniedError": "client.errors",
    "AuditReport": "protocol.reports.audit",
    "Client": "client.client",
    "Codec": "codec",
    "Correction": "codec",
    "DecodeError": "codec",
    "Entry": "client.info",
    "IntegrityError": "client.errors",
    "NotFoundError": "client.errors",
    "ObjectInfo": "client.info",
    "RaidpolyError": "errors",
    "RequestError": "client.errors",
    "RestoreReport": "protocol.reports.history",
    "UnavailableError": "client.errors",
    "UnreachableError": "client.errors",
    "Version": "client.info",
}

if not TYPE_CHECKING:
    __all__ = list(_EXPORTS)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version(__name__)
        if name == "algebra":
            return importlib.import_module(f"{__name__}.algebra")
        if name not in _EXPORTS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{__name__}.{_EXPORTS[name]}"), name)

    def __dir__() -> list[str]:
        return [*_EXPORTS, "__version__", "algebra"]
