"""The extension's build settings, from sdist to wheel, with and without a compiler."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

from raidpoly.codec.kernel import available_kernels

ROOT = Path(__file__).parents[3]
PROBE = """
import os, sys
from raidpoly import codec
assert codec.__file__.startswith(os.getcwd())
codec.self_check()
print(codec.kernel_name(), *sorted({"galois", "numpy"} & set(sys.modules)))
"""


def build(kind, source, **environment):
    script = f"from setuptools import build_meta; build_meta.build_{kind}('dist')"
    command = [sys.executable, "-c", script]
    subprocess.run(command, cwd=source, env=os.environ | environment, check=True)
    (built,) = (source / "dist").iterdir()
    return built


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = tmp_path_factory.mktemp("source")
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(ROOT / "raidpoly", source / "raidpoly", ignore=ignore)
    for file in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / file, source)
    return build("sdist", source)


@pytest.mark.parametrize(
    ("compiler", "expected"), [("gcc", available_kernels()[:1]), ("absent", ["numpy", "numpy"])]
)
@pytest.mark.needs("gcc")
def test_a_wheel_works_and_needs_numpy_only_if_built_without_a_compiler(
    compiler, expected, sdist, tmp_path
):
    with tarfile.open(sdist) as archive:
        archive.extractall(tmp_path, filter="data")
    (source,) = tmp_path.iterdir()
    with zipfile.ZipFile(build("wheel", source, CC=compiler)) as archive:
        archive.extractall(tmp_path / "site")
    # -S keeps an editable install's import hook from supplying the checkout's extension.
    environment = {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-S", "-c", PROBE]
    output = subprocess.check_output(command, cwd=tmp_path / "site", env=environment, text=True)
    assert output.split() == expected


def test_the_example_in_the_manual_runs():
    manual = (ROOT / "docs/reference/codec.md").read_text()
    example = "".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL))
    assert subprocess.check_output([sys.executable, "-c", example], text=True) == "[1, 3]\n[2]\n"
