"""Every kernel path against galois: natively, emulated, and under the sanitizers."""

import os
import pickle
import platform
import random
import struct
import subprocess
import sys
import sysconfig
import threading
from pathlib import Path

import pytest

from raidpoly.codec import kernel_name
from raidpoly.codec.field import syndrome_matrix
from raidpoly.codec.kernel import available_kernels, load_kernel
from raidpoly.errors import RaidpolyError
from tests.raidpoly.codec import reference
from tests.raidpoly.codec.damage import scatter
from tests.raidpoly.codec.replay import load_extension, replay

HERE = Path(__file__).parent
NATIVE = HERE.parents[2] / "raidpoly" / "codec" / "native"
SOURCES = sorted(NATIVE.glob("*.c"))
STRICT = ["-Wall", "-Wextra", "-Werror"]
EDGES = [0, 1, 7, 8, 9, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 191, 255, 257, 1001]


def multiply_cases(generator):
    shapes = [(rows, 1 + length % 7, length) for length in EDGES for rows in range(1, 10)]
    shapes += [(5, 3, length) for length in (8191, 8192, 8193, 8192 + 65, 2 * 8192 + 1)]
    shapes += [(254, 1, 67), (1, 254, 67), (127, 128, 131), (4, 8, 40001)]
    for rows, columns, length in shapes:
        matrix = generator.randbytes(rows * columns)
        inputs = [generator.randbytes(length) for _ in range(columns)]
        yield matrix, inputs, reference.multiply(matrix, inputs)
    every_element = bytes(range(256))
    yield every_element, [every_element], [row.tobytes() for row in reference.products()]


def fold_cases(generator):
    for width in (1, 32, 128):
        for length in (0, 1, width + 1, 256 * width - 1, 256 * width, 513 * width + 1):
            matrix, data = generator.randbytes(2048), generator.randbytes(length)
            yield matrix, data, width, reference.fold(matrix, data, width)


def first_nonzero_cases():
    for length in EDGES:
        yield [bytes(length)] * 2, -1
        yield [bytes(length + 2), bytes(length + 1) + b"\1", bytes(length) + b"\x80\0"], length


def solve_cases(generator):
    for k, checks in [(1, 2), (4, 2), (4, 3), (8, 4), (3, 7), (20, 13), (253, 2), (1, 254)]:
        points = bytes(sorted(generator.sample(range(255), k + checks)))
        counts = [checks // 2, 1, 0, *(generator.randint(0, checks // 2) for _ in range(6))]
        if checks < 20:
            counts = counts * 20 + [0] * 200 + [1]
        errors = scatter(generator, [bytes(len(counts))] * len(points), counts)
        yield points, reference.multiply(syndrome_matrix(points, k), errors), b"".join(errors)
    yield bytes(range(5)), [b"\0\1"], None


@pytest.fixture(scope="module")
def cases():
    generator = random.Random(1)
    return {
        "multiply": list(multiply_cases(generator)),
        "fold": list(fold_cases(generator)),
        "first_nonzero": list(first_nonzero_cases()),
        "solve_columns": list(solve_cases(generator)),
    }


def build_extension(directory, *flags):
    extension = directory / "_native.so"
    include = sysconfig.get_path("include")
    command = ["gcc", "-shared", "-fPIC", "-fvisibility=hidden", "-isystem", include, *flags]
    subprocess.run([*command, *SOURCES, "-o", extension], check=True)
    return extension


def test_the_extension_is_built_and_offers_what_the_cpu_has():
    features = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "gfni-avx512": {"gfni", "avx512bw"},
        "gfni-avx2": {"gfni", "avx2"},
        "avx2": {"avx2"},
        "neon": {"asimd"},
        "portable": set(),
        "numpy": set(),
    }
    assert available_kernels() == [name for name, flags in needs.items() if flags <= features]


@pytest.mark.parametrize("name", available_kernels())
def test_each_path_agrees_with_galois(name, cases):
    replay(load_kernel(name), cases)


@pytest.mark.needs("simde")
def test_the_gfni_paths_agree_with_galois_on_emulated_instructions(cases, tmp_path):
    (tmp_path / "immintrin.h").write_text(
        "#define SIMDE_ENABLE_NATIVE_ALIASES\n"
        "#include <simde/x86/gfni.h>\n"
        "#include <simde/x86/avx512/loadu.h>\n"
        "#include <simde/x86/avx512/storeu.h>\n"
    )
    # Claim every feature, but keep the compiler from using any.
    pretend = ["-DHAS_X86_PATHS=", "-D__builtin_cpu_supports(x)=1", "-Dtarget(x)=unused"]
    flags = ["-Og", "-Wno-psabi", "-DSIMDE_NO_NATIVE", "-DSIMDE_NO_INLINE", f"-I{tmp_path}"]
    extension = load_extension(build_extension(tmp_path, *flags, *pretend))
    assert extension.paths() == ["gfni-avx512", "gfni-avx2", "avx2", "portable"]
    for name in ("gfni-avx512", "gfni-avx2"):
        replay(extension.NativeKernel(name), cases)


EMULATED_CPUS = [("aarch64-linux-gnu-gcc", ["qemu-aarch64"], "neon")]
if platform.machine() == "x86_64":
    EMULATED_CPUS.append(("gcc", ["qemu-x86_64", "-cpu", "Nehalem"], "portable"))


@pytest.mark.parametrize(("compiler", "emulator", "name"), EMULATED_CPUS)
@pytest.mark.needs("cross compiler")
def test_another_cpu_picks_its_path_and_agrees_with_galois(
    compiler, emulator, name, cases, tmp_path
):
    driver = tmp_path / "driver"
    sources = [HERE / "driver.c", *(file for file in SOURCES if file.name != "module.c")]
    command = [compiler, "-O3", "-static", *STRICT, f"-I{NATIVE}", *sources, "-o", driver]
    subprocess.run(command, check=True)
    requests, expected = [], [f"{name}\n".encode()]
    for matrix, inputs, outputs in cases["multiply"]:
        requests += [struct.pack("<3I", len(outputs), len(inputs), len(inputs[0])), matrix, *inputs]
        expected += outputs
    answer = subprocess.check_output([*emulator, driver], input=b"".join(requests))
    assert answer == b"".join(expected)


@pytest.mark.needs("sanitizers")
def test_the_sanitizers_find_nothing_on_any_path(cases, tmp_path):
    sanitize = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    extension = build_extension(tmp_path, "-O1", *STRICT, *sanitize)
    (tmp_path / "cases").write_bytes(pickle.dumps(cases))
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environment = os.environ | {
        "LD_PRELOAD": runtime,
        "PYTHONMALLOC": "malloc",
        # The interpreter itself does not free everything at exit.
        "ASAN_OPTIONS": "detect_leaks=0",
    }
    command = [sys.executable, HERE / "replay.py", extension, tmp_path / "cases"]
    replayed = subprocess.check_output(command, env=environment, text=True)
    assert [*replayed.split(), "numpy"] == available_kernels()


@pytest.mark.parametrize(
    ("method", "arguments"),
    [
        ("multiply", (b"\1", [])),
        ("multiply", (b"\1\1", [b"a", b"ab"])),
        ("multiply", (b"\1\1\1", [b"a", b"b"])),
        ("multiply", (bytes(257), [b"a"])),
        ("multiply", (bytes(257), [b"a"] * 257)),
        ("multiply_into", (b"\1", [b"ab"], [bytearray(1)])),
        ("multiply_into", (b"\1", [b"a"], [bytearray(1), bytearray(1)])),
        ("solve_columns", (b"\0\1", [b"a", b"b"])),
        ("solve_columns", (bytes(257), [b"a"])),
        ("fold", (bytes(2047), b"a", 1)),
        ("fold", (bytes(2048), b"a", 0)),
        ("fold", (bytes(2048), b"a", 129)),
    ],
)
def test_the_extension_refuses_sizes_that_do_not_fit(method, arguments):
    with pytest.raises(ValueError, match="Pass"):
        getattr(load_kernel("portable"), method)(*arguments)


@pytest.mark.parametrize(("length", "released"), [(1024, False), (1 << 20, True)])
def test_only_large_work_releases_the_gil(length, released):
    kernel, inputs = load_kernel("portable"), [bytes(length)] * 4
    go, ran = threading.Event(), threading.Event()
    thread = threading.Thread(target=lambda: (go.wait(), ran.set()))
    interval_seconds = sys.getswitchinterval()
    # With no forced switches, the other thread runs only if the kernel lets it.
    sys.setswitchinterval(100)
    try:
        thread.start()
        go.set()
        for _ in range(500):
            if not ran.is_set():
                kernel.multiply(bytes(8), inputs)
        assert ran.is_set() == released
    finally:
        sys.setswitchinterval(interval_seconds)
        thread.join()


def test_the_environment_can_force_a_path(force_kernel):
    force_kernel("portable")
    assert kernel_name() == "portable"


def test_an_unknown_path_is_refused_with_the_choices(force_kernel):
    force_kernel("abacus")
    with pytest.raises(RaidpolyError, match=r"'abacus'.*RAIDPOLY_KERNEL.*portable, numpy"):
        kernel_name()
