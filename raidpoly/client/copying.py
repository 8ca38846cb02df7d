"""Changes that move no data. Each is refused if its object is no longer the one that was seen."""

from collections.abc import Mapping

from raidpoly.client.errors import NotFoundError, RequestError
from raidpoly.client.info import METADATA_PREFIX
from raidpoly.client.transport import Transport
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
) -> None:
    asked = {
        "x-amz-copy-source": encode_path("/".join(source)),
        "x-amz-copy-source-if-match": f'"{etag}"',
        **(headers or {}),
    }
    # A long copy answers 200 early, and its body says how it ended.
    await transport.document(await transport.request("PUT", *target, headers=asked))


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


async def delete_if_unchanged(transport: Transport, bucket: str, key: str, etag: str) -> None:
    try:
        await transport.request("DELETE", bucket, key, headers={"if-match": f'"{etag}"'})
    except NotFoundError as error:
        if error.code != "NoSuchKey":
            raise
    except RequestError as error:
        if error.status != 412:
            raise
        raise RequestError(
            "it was written again meanwhile, so it stays.", 412, error.code
        ) from None
