import re
import subprocess
import sys
from pathlib import Path

from raidpoly.client.trees import keys_for
from tests.live import COMMAND

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs/reference/cli.md").read_text()


def examples(page, language):
    text = (ROOT / page).read_text()
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))


def test_the_examples_run(cli, tmp_path):
    env = cli.env | {"PATH": f"{Path(COMMAND).parent}:{cli.env['PATH']}"}
    shell = examples("docs/guides/files.md", "sh")
    python = examples("docs/reference/python.md", "python")
    for command, expected in [
        (["bash", "-eo", "pipefail", "-c", shell], "Deleted 1 object"),
        ([sys.executable, "-c", python], "5 of 5\nThere is no object"),
    ]:
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert expected in done.stdout


def test_put_names_things_as_the_table_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    rows = re.findall(r"^\| `put ([^-].*) docs/?(\S*)` \| (.*) \|$", MANUAL, re.MULTILINE)
    assert len(rows) == 6
    for paths, key, stored in rows:
        assert keys_for(paths.split(), key) == re.findall(r"`docs/(.*?)(?:\.\.\.)?`", stored)


def test_the_readme_stores_a_file(cli, tmp_path):
    readme = (ROOT / "README.md").read_text()
    (tmp_path / "README.md").write_text(readme)
    (tmp_path / "example.py").write_text(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0])
    *commands, down = re.findall(r"^raidpoly .*", readme.partition("```python")[0], re.MULTILINE)
    script = "\n".join([*commands, f"{sys.executable} example.py", down])
    env = cli.env | {"PATH": f"{Path(COMMAND).parent}:{cli.env['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=tmp_path, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Every object survives 2 more disk failures." in done.stdout
    assert "hello, world" in done.stdout
    assert (tmp_path / "copy.md").read_text() == readme
