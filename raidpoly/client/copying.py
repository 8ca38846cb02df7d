"""Changes that move no data. Each is refused if its object is no longer the one that was seen."""

from collections.abc import Mapping

from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.client.info import METADATA_PREFIX
from raidpoly.client.transport import Transport
from raidpoly.protocol.reports.files import STORED_ELEMENT, STORED_HEADER
from raidpoly.protocol.signing import encode_path

_CONTENT_HEADERS = (
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
    "expires",
)


async def copy(
    transport: Transport,
    source: tuple[str, str],
    target: tuple[str, str],
    etag: str,
    headers: Mapping[str, str] | None = None,
) -> int | None:
    """Returns when the source was stored, if the server says."""
    asked = {
        STORED_HEADER: "tell",
        "x-amz-copy-source": encode_path("/".join(source)),
        "x-amz-copy-source-if-match": f'"{etag}"',
        **(headers or {}),
    }
    # A long copy answers 200 early, and its body says how it ended.
    result = await transport.document(await transport.request("PUT", *target, headers=asked))
    stored = result.findtext(f"{{*}}{STORED_ELEMENT}", "")
    return int(stored) if stored.isdecimal() else None


async def amend(
    transport: Transport, bucket: str, key: str, etag: str, headers: Mapping[str, str]
) -> None:
    """Set these headers, and keep the others."""
    present = (await transport.request("HEAD", bucket, key)).headers
    kept = {
        name.lower(): value
        for name, value in present.items()
        if name.lower().startswith(METADATA_PREFIX) or name.lower() in _CONTENT_HEADERS
    }
    replacing = {**kept, **headers, "x-amz-metadata-directive": "REPLACE"}
    await copy(transport, (bucket, key), (bucket, key), etag, replacing)


async def delete_if_unchanged(
    transport: Transport, bucket: str, key: str, etag: str, stored_ns: int | None
) -> None:
    """The ETag alone would miss a write of the same bytes, such as a move the other way."""
    conditions = {"if-match": f'"{etag}"'} | ({STORED_HEADER: str(stored_ns)} if stored_ns else {})
    try:
        await transport.request("DELETE", bucket, key, headers=conditions)
    except NotFoundError as error:
        if error.code != "NoSuchKey":
            raise
    except RequestError as error:
        if error.status != 412:
            raise
        raise RequestError(
            "it was written again meanwhile, so it stays.", 412, error.code
        ) from None
