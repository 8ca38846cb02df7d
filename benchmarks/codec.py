"""The codec on one core, beside raw ISA-L and reedsolo. Needs the `bench` extra.

Run `python benchmarks/codec.py`. It exits 1 if a target is missed. Rates count data bytes and
CPU time, and every result is checked before it is timed.
"""

import ctypes
import importlib.metadata
import mmap
import random
import statistics
import sys
import time

import reedsolo
from figures import exit_status, report

from raidpoly.codec import Codec, Fingerprint, kernel_name, self_check
from raidpoly.codec.field import interpolation_matrix
from raidpoly.codec.kernel import active_kernel

MIB = 1 << 20
GIB = 1 << 30
BLOCK_BYTES = 256 * 1024
ROUNDS = 25
ROUND_SECONDS = 0.02
generator = random.Random(1)


def seconds_per_call(*calls):
    """Each call's median time. The calls take turns, so noise falls on all of them alike."""
    samples = [[] for _ in calls]
    for _ in range(ROUNDS):
        for call, times in zip(calls, samples, strict=True):
            count, start = 0, time.thread_time()
            while (elapsed := time.thread_time() - start) < ROUND_SECONDS:
                # Doubling keeps the clock's own cost out of the shortest calls.
                for _ in range(batch := count + 1):
                    call()
                count += batch
            times.append(elapsed / count)
    return [statistics.median(times) for times in samples]


def load_isal():
    files = importlib.metadata.files("pyeclib")
    return ctypes.CDLL(str(next(file for file in files if "libisal" in file.name).locate()))


def pointers(buffers):
    addresses = (ctypes.addressof(ctypes.c_char.from_buffer(buffer)) for buffer in buffers)
    return (ctypes.c_void_p * len(buffers))(*addresses)


def against_isal(isal, label, matrix, sources, expected):
    """Both sides get the same matrix and the same page-aligned buffers."""
    inputs = [mmap.mmap(-1, BLOCK_BYTES) for _ in sources]
    outputs = [mmap.mmap(-1, BLOCK_BYTES) for _ in expected]
    for buffer, source in zip(inputs, sources, strict=True):
        buffer[:] = source
    tables = ctypes.create_string_buffer(32 * len(matrix))
    isal.ec_init_tables(len(inputs), len(outputs), matrix, tables)
    arguments = (BLOCK_BYTES, len(inputs), len(outputs), tables, *map(pointers, (inputs, outputs)))
    kernel = active_kernel()
    calls = (
        lambda: kernel.multiply_into(matrix, inputs, outputs),
        lambda: isal.ec_encode_data(*arguments),
    )
    for call in calls:
        for output in outputs:
            output[:] = bytes(BLOCK_BYTES)
        call()
        assert [output[:] for output in outputs] == expected
    ours, theirs = (len(inputs) * BLOCK_BYTES / GIB / each for each in seconds_per_call(*calls))
    report(label, ours / theirs, "× ISA-L", at_least=0.9, note=f"{ours:.1f} and {theirs:.1f} GiB/s")


def scattered(shards, errors_per_column):
    damaged = [bytearray(shard) for shard in shards]
    for column in range(len(shards[0])):
        for shard in generator.sample(damaged, errors_per_column):
            shard[column] ^= generator.randrange(1, 256)
    return damaged


def correction_rate(codec, damaged, shards):
    assert codec.correct(damaged).shards == shards
    return codec.k * BLOCK_BYTES / seconds_per_call(lambda: codec.correct(damaged))[0]


def reedsolo_rate(k, m):
    peer = reedsolo.RSCodec(m, nsize=k + m)
    data = generator.randbytes(k * 64)
    damaged = peer.encode(data)
    for start in range(0, len(damaged), k + m):
        damaged[start + generator.randrange(k + m)] ^= generator.randrange(1, 256)
    assert peer.decode(damaged)[0] == data
    return len(data) / seconds_per_call(lambda: peer.decode(damaged))[0]


def measure_profile(isal, k, m):
    codec, name = Codec(k, m), f"{k}+{m}"
    data = generator.randbytes(k * BLOCK_BYTES)
    shards = [bytes(shard) for shard in codec.encode(data)]
    points = bytes(range(k + m))
    matrix = interpolation_matrix(points[:k], points[k:])
    against_isal(isal, f"{name} kernel encode", matrix, shards[:k], shards[k:])
    for lost in (1, m):
        matrix = interpolation_matrix(points[lost : lost + k], points[:lost])
        label = f"{name} kernel rebuild, {lost} lost"
        against_isal(isal, label, matrix, shards[lost : lost + k], shards[:lost])

    rate = correction_rate(
        codec, [shards[0], generator.randbytes(BLOCK_BYTES), *shards[2:]], shards
    )
    report(f"{name} correct, one shard wholly corrupt", rate / GIB, "GiB/s", at_least=1)
    rate = correction_rate(codec, scattered(shards, 1), shards)
    note = f"reedsolo {reedsolo_rate(k, m) / MIB:.2f} MiB/s"
    report(
        f"{name} correct, one error in every column", rate / MIB, "MiB/s", at_least=50, note=note
    )
    if m >= 4:
        rate = correction_rate(codec, scattered(shards, m // 2), shards)
        report(f"{name} correct, {m // 2} errors in every column", rate / MIB, "MiB/s")

    small = data[:4096]
    large_seconds, small_seconds = seconds_per_call(
        lambda: codec.encode(data), lambda: codec.encode(small)
    )
    report(f"{name} Codec.encode, full stripe", len(data) / large_seconds / GIB, "GiB/s")
    report(f"{name} Codec.encode, 4 KiB", small_seconds * 1e6, "µs")


def fingerprint_seconds(length):
    seed, shard = generator.randbytes(32), generator.randbytes(length)

    def compute():
        fingerprint = Fingerprint(seed)
        fingerprint.update(shard)
        fingerprint.digest()

    return seconds_per_call(compute)[0]


def main():
    print(f"kernel {kernel_name()}, blocks of {BLOCK_BYTES // 1024} KiB")
    isal = load_isal()
    measure_profile(isal, 4, 2)
    measure_profile(isal, 8, 4)
    rate = 4 * MIB / fingerprint_seconds(4 * MIB)
    report("fingerprint, 4 MiB", rate / GIB, "GiB/s", at_least=10)
    report("fingerprint, 1 KiB", fingerprint_seconds(1024) * 1e6, "µs")
    report("self_check", seconds_per_call(self_check)[0] * 1e6, "µs")
    return exit_status()


if __name__ == "__main__":
    sys.exit(main())
