"""AWS Signature Version 4, for both sides: clients sign with it, the coordinator checks with it."""

import functools
import hashlib
import hmac
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urlsplit

ALGORITHM = "AWS4-HMAC-SHA256"
UNSIGNED_PAYLOAD = "UNSIGNED-PAYLOAD"
EMPTY_PAYLOAD = hashlib.sha256().hexdigest()
DEFAULT_REGION = "us-east-1"


class Credentials(NamedTuple):
    access_key: str
    secret_key: str

    def __repr__(self) -> str:
        return f"Credentials(access_key={self.access_key!r})"


def encode_path(path: str) -> str:
    """Percent-encode a path as S3 does. `a//b` and `a/../b` stay as they are."""
    return quote(path, safe="/")


def encode_query(parameters: Mapping[str, str]) -> str:
    return "&".join(f"{quote(name, '')}={quote(value, '')}" for name, value in parameters.items())


def hash_payload(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()


def sign(
    credentials: Credentials,
    method: str,
    url: str,
    headers: Mapping[str, str] | None = None,
    payload_hash: str = EMPTY_PAYLOAD,
    *,
    region: str = DEFAULT_REGION,
    now: float | None = None,
) -> dict[str, str]:
    """All the headers to send: those given, in lower case, and those that authenticate them.

    `url` is already percent-encoded, and must be sent unchanged (to aiohttp, as
    `yarl.URL(url, encoded=True)`). `payload_hash` is `hash_payload(body)`, or UNSIGNED_PAYLOAD
    for a streamed object; the admin API takes only the former.
    """
    parts = urlsplit(url)
    timestamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    signed = {"host": parts.netloc}
    signed.update((name.lower(), value) for name, value in (headers or {}).items())
    signed["x-amz-content-sha256"] = payload_hash
    signed["x-amz-date"] = timestamp
    names = sorted(signed)
    request = canonical_request(
        method,
        parts.path or "/",
        canonical_query(parts.query),
        [(name, signed[name]) for name in names],
        payload_hash,
    )
    scope = f"{timestamp[:8]}/{region}/s3/aws4_request"
    signature = Signer(signing_key(credentials.secret_key, scope), timestamp, scope).request(
        request
    )
    signed["authorization"] = (
        f"{ALGORITHM} Credential={credentials.access_key}/{scope}, "
        f"SignedHeaders={';'.join(names)}, Signature={signature}"
    )
    return signed


def presign(credentials: Credentials, url: str, seconds: int, now: float | None = None) -> str:
    """A URL that lets anyone GET `url`, which is percent-encoded and has no query."""
    parts, timestamp = urlsplit(url), time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
    scope = f"{timestamp[:8]}/{DEFAULT_REGION}/s3/aws4_request"
    query = encode_query(
        {
            "X-Amz-Algorithm": ALGORITHM,
            "X-Amz-Credential": f"{credentials.access_key}/{scope}",
            "X-Amz-Date": timestamp,
            "X-Amz-Expires": str(seconds),
            "X-Amz-SignedHeaders": "host",
        }
    )
    # A browser leaves the usual port out of the header.
    host = parts.netloc.removesuffix(":443" if parts.scheme == "https" else ":80")
    request = canonical_request("GET", parts.path, query, [("host", host)], UNSIGNED_PAYLOAD)
    signer = Signer(signing_key(credentials.secret_key, scope), timestamp, scope)
    return f"{parts.scheme}://{host}{parts.path}?{query}&X-Amz-Signature={signer.request(request)}"


def canonical_query(raw_query: str, without: str | None = None) -> str:
    if not raw_query:
        return ""
    fields = (field.partition("=") for field in raw_query.split("&") if field)
    pairs = sorted((_recode(name), _recode(value)) for name, _, value in fields if name != without)
    return "&".join(f"{name}={value}" for name, value in pairs)


def canonical_request(
    method: str, path: str, query: str, headers: Iterable[tuple[str, str]], payload_hash: str
) -> bytes:
    """`headers` have lower-case names, in order."""
    names, lines = [], []
    for name, value in headers:
        names.append(name)
        if " " in value or "\t" in value:
            # Only ASCII blanks are folded: `str.split()` would also take those of other scripts.
            value = " ".join(filter(None, value.replace("\t", " ").split(" ")))
        lines.append(f"{name}:{value}\n")
    return wire_bytes(
        f"{method}\n{path}\n{query}\n{''.join(lines)}\n{';'.join(names)}\n{payload_hash}"
    )


@functools.lru_cache(maxsize=256)
def signing_key(secret_key: str, scope: str) -> bytes:
    """`scope` is DATE/REGION/SERVICE/aws4_request."""
    key = wire_bytes(f"AWS4{secret_key}")
    for step in scope.split("/"):
        key = hmac.digest(key, wire_bytes(step), "sha256")
    return key


class Signer(NamedTuple):
    """Signs one request, and then the chunks of its body, each chained to the one before."""

    key: bytes
    timestamp: str
    scope: str

    def request(self, canonical: bytes) -> str:
        return self._sign(self.text_for(canonical))

    def text_for(self, canonical: bytes) -> bytes:
        """What AWS calls the string to sign."""
        return self._text(ALGORITHM, hash_payload(canonical))

    def chunk(self, previous: str, chunk_hash: str) -> str:
        subject = f"{previous}\n{EMPTY_PAYLOAD}\n{chunk_hash}"
        return self._sign(self._text(f"{ALGORITHM}-PAYLOAD", subject))

    def trailer(self, previous: str, trailer_hash: str) -> str:
        return self._sign(self._text(f"{ALGORITHM}-TRAILER", f"{previous}\n{trailer_hash}"))

    def _text(self, kind: str, subject: str) -> bytes:
        return wire_bytes(f"{kind}\n{self.timestamp}\n{self.scope}\n{subject}")

    def _sign(self, text: bytes) -> str:
        keyed = _keyed(self.key).copy()
        keyed.update(text)
        return keyed.hexdigest()


@functools.lru_cache(maxsize=256)
def _keyed(key: bytes) -> hmac.HMAC:
    """OpenSSL takes longer to set a key up than to sign with it."""
    return hmac.new(key, digestmod="sha256")


def wire_bytes(text: str) -> bytes:
    """The bytes of a URL or a header as they were sent, even when they were not UTF-8."""
    return text.encode("utf-8", "surrogateescape")


def _recode(text: str) -> str:
    return quote(unquote_to_bytes(wire_bytes(text.replace("+", " "))), safe="")
