"""Reads a cluster's disks as docs/format.md describes them, with no code from raidpoly."""

import contextlib
import functools
import hmac
import json
import sqlite3
import struct
import zlib
from collections import defaultdict

import msgpack
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.keywrap import aes_key_unwrap

PRIME = 2**521 - 1


def multiply(a, b):
    product = 0
    while b:
        product ^= a * (b & 1)
        a, b = (a << 1) ^ (0x11D if a & 0x80 else 0), b >> 1
    return product


@functools.cache
def times(factor):
    return bytes(multiply(factor, value) for value in range(256))


def interpolate(blocks, x):
    """The block whose every byte is the value at x of its column's polynomial."""
    total = 0
    for i, block in blocks.items():
        weight = 1
        for j in blocks.keys() - {i}:
            weight = multiply(weight, multiply(x ^ j, times(i ^ j).index(1)))
        total ^= int.from_bytes(block.translate(times(weight)))
    return total.to_bytes(len(block))


def shards_of(disk):
    for path in disk.glob("shards/*/*"):
        segment, profile, index = path.name.split(".")
        name = bytes.fromhex(segment) + bytes([*map(int, profile.split("+")), int(index)])
        yield name, path.read_bytes()
    if (disk / "pack.sqlite").exists():
        with contextlib.closing(sqlite3.connect(disk / "pack.sqlite")) as pack:
            yield from pack.execute("SELECT name, data FROM shards")
    for path in sorted(disk.glob("log/*.log")):
        yield from entries_of(path)


def entries_of(path):
    content, key, at = path.read_bytes(), blake3(path.stem.encode()).digest(), 4096

    def frame(at):
        fields = content[at : at + 32]
        assert blake3(at.to_bytes(8) + fields, key=key).digest()[:8] == content[at + 32 : at + 40]
        return struct.unpack(">4sB19sII", fields)

    while content and content[at:] != blake3(at.to_bytes(8), key=key).digest()[:16] * 32:
        magic, kind, name, length, crc = frame(at)
        assert frame(at + 40 + length) == (key[:4], kind + 128, name, length, crc)
        payload = content[at + 40 : at + 40 + length]
        assert (magic, crc) == (key[:4], 0 if kind == 4 else zlib.crc32(payload))
        if kind == 1:
            yield name, payload
        at += length + 80


def footer_of(name, shard):
    """The content's size and digest, the table, and the size of a block."""
    checksum, length, version, magic = struct.unpack(">16sIH4s", shard[-26:])
    body = shard[-26 - length : -26]
    assert (checksum, version, magic) == (blake3(body).digest()[:16], 1, b"RPLY")
    full = 262144
    while full * sum(name[16:18]) > 4194304:
        full //= 2
    return *msgpack.unpackb(body)[1:], full


def is_good(name, shard):
    """Whether each block matches the shard's own table."""
    size, _, table, full = footer_of(name, shard)
    payload = shard[: -(-size // name[16])]
    return all(
        blake3(payload[start : start + full], key=name + stripe.to_bytes(4) + bytes(9)).digest()
        == table[32 * (stripe * sum(name[16:18]) + name[18]) :][:32]
        for stripe, start in enumerate(range(0, len(payload), full))
    )


def decode(shards):
    """The content of a segment, from its shards by name."""
    name, shard = next(iter(shards.items()))
    k, (size, digest, _, full) = name[16], footer_of(name, shard)
    assert all(is_good(name, shard) for name, shard in shards.items())
    content = b""
    for stripe, start in enumerate(range(0, size, k * full)):
        length = min(k * full, size - start)
        blocks = {}
        for name, shard in list(shards.items())[-k:]:
            blocks[name[18]] = shard[stripe * full :][: -(-length // k)]
        content += b"".join(interpolate(blocks, index) for index in range(k))[:length]
    assert blake3(content).digest() == digest
    return content


def derive(key, purpose):
    return hmac.digest(key, b"raidpoly " + purpose + b"\1", "sha256")


def key_of(disks, key_file):
    """None if the disks are not encrypted."""
    paths = [disk / "raidpoly-key.json" for disk in disks]
    held = [json.loads(path.read_text())["copies"][0]["fields"] for path in paths if path.exists()]
    if not held:
        return None
    if key_file:
        secret = json.loads(key_file.read_text())["raidpoly_key_file"].encode()
        wrapping_key = derive(hmac.digest(bytes(32), secret, "sha256"), b"key file")
        key = aes_key_unwrap(wrapping_key, bytes.fromhex(held[0]["terms"]["wraps"][-1]))
    else:
        shares = [fields["shares"][-1] for fields in held]
        points, total = {share["x"]: int(share["y"], 16) for share in shares}, 0
        for x, y in points.items():
            for other in points.keys() - {x}:
                y *= other * pow(other - x, -1, PRIME)
            total += y
        key = (total % PRIME).to_bytes(32)
    assert derive(key, b"id").hex()[:32] == held[0]["key_id"]
    return key


def read_cluster(disks, key_file=None):
    """Each object's bytes, by bucket and key."""
    disks, segments = list(disks), defaultdict(dict)
    key = key_of(disks, key_file)
    for disk in disks:
        for name, shard in shards_of(disk):
            segments[name[:16]][name] = shard

    def record(id_):
        envelope = msgpack.unpackb(decode(segments[id_]))
        if len(envelope) == 3:
            return envelope
        cipher = AESGCM(derive(key, b"record " + id_))
        return msgpack.unpackb(cipher.decrypt(bytes(12), envelope[1], None))

    def content(id_, _size, _digest, root=None):
        if root is None:
            return decode(segments[id_])
        cipher = Cipher(algorithms.AES(derive(key, b"data " + id_)), modes.CTR((2).to_bytes(16)))
        return cipher.decryptor().update(decode(segments[id_]))

    newest = {}
    for _, _, fields in sorted(
        (record(id_) for id_ in segments if id_[8] == 1), key=lambda r: r[1]
    ):
        newest[fields.get("bucket"), fields.get("key"), fields.get("version")] = fields
    versions = (fields for fields in newest.values() if fields["type"] in ("object", "marker"))
    latest = {
        (fields["bucket"], fields["key"]): fields
        for fields in sorted(versions, key=lambda fields: fields.get("order", 0))
    }
    return {
        place: b"".join(content(*extent) for extent in fields["extents"])
        for place, fields in latest.items()
        if fields["type"] == "object"
    }
