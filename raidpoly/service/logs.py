"""A service's log: one line for each event, as text or JSON, with the id of its request.

To give an event fields of its own, pass `extra={"fields": {...}}`.
"""

import json
import logging
import time
from contextvars import ContextVar

request_id: ContextVar[str] = ContextVar("request_id", default="")
"""The request being served. Tasks that it starts inherit it."""


class _Formatter(logging.Formatter):
    def __init__(self, service: str, as_json: bool) -> None:
        super().__init__()
        self._service = service
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        moment += f".{int(record.msecs):03}Z"
        message, level = record.getMessage(), record.levelname.lower()
        fields: dict[str, object] = {"request_id": request_id.get()} if request_id.get() else {}
        fields |= getattr(record, "fields", {})
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            head = {"time": moment, "level": level, "service": self._service, "message": message}
            return json.dumps(head | fields | ({"traceback": trace} if trace else {}), default=str)
        line = " ".join([moment, level, message, *(f"{k}={v}" for k, v in fields.items())])
        return "\n    ".join(map(_printable, [line, *trace.splitlines()]))


def configure_logs(service: str, level: str = "info", form: str = "text") -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(service, form == "json"))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    # What libraries say below this level may quote requests and connection strings.
    for library in "aiohttp", "asyncio", "psycopg":
        logging.getLogger(library).setLevel(logging.ERROR)


def is_not_a_malformed_request(record: logging.LogRecord) -> bool:
    """The parser's errors quote the request, with any signature or token in it."""
    error = record.exc_info[1] if record.exc_info else None
    # aiohttp does not document their classes, so every error that it defines counts as one.
    return isinstance(error, OSError) or not type(error).__module__.startswith("aiohttp.")


def _printable(text: str) -> str:
    """Users' text must not start a line of its own, or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
