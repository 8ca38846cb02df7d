"""The cluster's key, and everything that is encrypted or proven with it.

Each segment has a key of its own, derived from its id. No id ever stands for two contents, since
it begins with the random id of one run of one coordinator. So every nonce can be zero.
"""

import hmac
import secrets
from collections.abc import Sequence

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.hmac import HMAC
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from raidpoly.codec import Buffer
from raidpoly.codec.buffers import unfilled
from raidpoly.errors import FormatError, NewerFormatError
from raidpoly.shards.keys.disk_key import Terms
from raidpoly.shards.packing import pack, unpack

KEY_BYTES = 32
RECORD_FORMAT = 2
_BLOCK_BYTES = 16
_NONCE = bytes(12)
# Where GCM begins, with that nonce.
_FIRST_COUNTER = 2
_ARRAY_OF_TWO = 0x92
# Up to this, setting counter mode up costs more than GCM's tag does.
_ONE_SHOT_BYTES = 32 << 10
_SHA256 = SHA256()


class NotAuthenticError(FormatError):
    """A record was not made with this key, or not under this id."""


def is_encrypted_record(stored: Buffer) -> bool:
    """A plain one is an array of three."""
    return len(stored) > 0 and stored[0] == _ARRAY_OF_TWO


class ClusterKey:
    def __init__(self, secret: bytes) -> None:
        self.secret = secret
        self._expansion = HMAC(secret, _SHA256)
        self.id = self._derive(b"id").hex()[:32]
        """Public. It tells the right key from a wrong one."""

    @classmethod
    def new(cls) -> "ClusterKey":
        return cls(secrets.token_bytes(KEY_BYTES))

    def __repr__(self) -> str:
        return f"ClusterKey(id={self.id!r})"

    def crypt(self, segment: bytes, offset: int, pieces: Sequence[Buffer]) -> Buffer:
        """Encrypts or decrypts the bytes of a data segment that begin at `offset`, and joins them.

        Counter mode keeps every byte in its place, so a range reads no more than it would in plain.
        It proves nothing: the digests of the ciphertext do, and the record vouches for them.
        """
        key, size = self._derive(b"data " + segment), sum(map(len, pieces))
        if not offset and size <= _ONE_SHOT_BYTES:  # The same bytes, as GCM is counter mode.
            return AESGCM(key).encrypt(_NONCE, b"".join(pieces), None)[:size]
        block, skipped = divmod(offset, _BLOCK_BYTES)
        counter = (_FIRST_COUNTER + block).to_bytes(_BLOCK_BYTES)
        context = Cipher(algorithms.AES(key), modes.CTR(counter)).encryptor()
        if skipped:
            context.update(bytes(skipped))
        if len(pieces) == 1:
            return context.update(pieces[0])
        result, done = memoryview(unfilled(size + _BLOCK_BYTES)), 0
        for piece in pieces:
            done += context.update_into(piece, result[done:])
        return result[:done]

    def encrypt_record(self, segment: bytes, content: bytes) -> bytes:
        """The same content always gives the same bytes, so repair can write a record again."""
        ciphertext = AESGCM(self._derive(b"record " + segment)).encrypt(_NONCE, content, None)
        return pack([RECORD_FORMAT, ciphertext])

    def decrypt_record(self, segment: bytes, stored: Buffer) -> bytes:
        version, ciphertext = unpack(stored, tuple[int, bytes])
        if version > RECORD_FORMAT:
            raise NewerFormatError("A record", version, RECORD_FORMAT)
        try:
            content = AESGCM(self._derive(b"record " + segment)).decrypt(_NONCE, ciphertext, None)
        except InvalidTag:
            raise NotAuthenticError("the record was not made with the cluster's key") from None
        if pack([RECORD_FORMAT, ciphertext]) != stored:
            raise NotAuthenticError("the record's framing was changed")
        return content

    def prove(self, terms: Terms) -> str:
        words = [str(terms.generation), str(int(terms.complete)), *terms.wraps]
        return hmac.digest(self._derive(b"terms"), " ".join(words).encode(), "sha256").hex()

    def wrap(self, file_secret: bytes) -> str:
        """The same for the same file."""
        return keywrap.aes_key_wrap(_wrapping_key(file_secret), self.secret).hex()

    @classmethod
    def unwrap(cls, key_id: str, wraps: list[str], file_secret: bytes) -> "ClusterKey | None":
        """None unless that key file opens one of the wraps."""
        wrapping_key = _wrapping_key(file_secret)
        for wrap in wraps:
            try:
                key = cls(keywrap.aes_key_unwrap(wrapping_key, bytes.fromhex(wrap)))
            except (keywrap.InvalidUnwrap, ValueError):
                continue
            if key.id == key_id:
                return key
        return None

    def _derive(self, purpose: bytes) -> bytes:
        """HKDF-Expand for one block (RFC 5869, 2.3), without setting the key up each time."""
        expansion = self._expansion.copy()
        expansion.update(b"raidpoly %b\x01" % purpose)
        return expansion.finalize()


def _wrapping_key(file_secret: bytes) -> bytes:
    return HKDF(_SHA256, KEY_BYTES, None, b"raidpoly key file").derive(file_secret)
