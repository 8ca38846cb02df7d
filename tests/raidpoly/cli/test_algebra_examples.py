"""The examples in the manual and in each command's help, run as a user would run them."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import raidpoly.algebra
from raidpoly.cli.algebra import algebra

MANUAL = Path(__file__).parents[3] / "docs/reference/algebra.md"


def shell(script, directory, **environment):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {**os.environ, "PATH": path, **environment}
    return subprocess.run(
        ["bash", "-c", script], cwd=directory, env=environment, capture_output=True, text=True
    )


def test_the_manuals_python_examples_give_what_it_shows():
    result = doctest.testfile(str(MANUAL), module_relative=False, encoding="utf-8")
    assert result.attempted > 30 and result.failed == 0


def test_the_manuals_commands_print_what_it_shows(tmp_path):
    blocks = "".join(re.findall(r"```console\n(.*?)```", MANUAL.read_text("utf-8"), re.DOTALL))
    examples = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", blocks, re.MULTILINE)
    assert len(examples) > 10
    for command, shown in examples:
        result = shell(command, tmp_path)
        assert (result.returncode, result.stderr) == (0, ""), command
        assert doctest.OutputChecker().check_output(shown, result.stdout, doctest.ELLIPSIS), command


def test_the_manual_names_every_public_function():
    text = MANUAL.read_text("utf-8")
    assert [name for name in raidpoly.algebra.__all__ if name.islower() and name not in text] == []


@pytest.mark.parametrize("name", algebra.commands)
def test_each_help_has_an_example_that_runs_without_importing_galois(name, tmp_path):
    example = re.split("Examples?:", algebra.commands[name].help)[1]
    assert f"raidpoly algebra {name}" in example
    result = shell(f"set -e\n{example}", tmp_path, PYTHONPROFILEIMPORTTIME="1")
    assert result.returncode == 0 and result.stdout
    assert "flint" in result.stderr
    assert not re.search(r"\b(galois|numpy)\b", result.stderr)
