"""What the manual points at exists, and what it repeats agrees with its source."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
TOP_FOLDERS = "raidpoly|nodes|coordinator|tests|benchmarks|deploy"

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link, with the file and the anchor that it leads to."""
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield link, (page.parent / path).resolve() if path else page.resolve(), anchor


@each_page
def test_every_relative_link_and_anchor_resolves(page):
    broken = [
        link
        for link, file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


@each_page
def test_every_path_and_module_of_the_repository_that_is_named_exists(page):
    text = page.read_text("utf-8")
    paths = re.findall(rf"(?<![\w/.:-])(?:(?:{TOP_FOLDERS})/[\w./-]*[\w/]|docs/[\w/-]+\.md)", text)
    for module in re.findall(rf"python -m ((?:{TOP_FOLDERS})[\w.]+)", text):
        paths.append(f"{module.replace('.', '/')}.py")
    written_by_the_reader = {"deploy/.env"}
    assert {path for path in paths if not (ROOT / path).exists()} <= written_by_the_reader


def test_every_page_that_the_code_names_exists():
    folders = [ROOT / name for name in TOP_FOLDERS.split("|")]
    files = [file for folder in folders for file in folder.rglob("*") if file.is_file()]
    sources = b"\n".join(file.read_bytes() for file in files if file.suffix not in (".pyc", ".so"))
    named = {path.decode() for path in re.findall(rb"docs/[\w/-]+\.md", sources)}
    assert len(named) > 5
    assert [path for path in named if not (ROOT / path).exists()] == []


def test_the_readme_leads_to_every_page():
    readme = ROOT / "README.md"
    reached = {readme.resolve(), *(file for _, file, _ in links(readme))}
    assert [page for page in PAGES if page.resolve() not in reached] == []


def test_the_readmes_speeds_are_the_measured_ones():
    quoted = re.findall(r"(\d\.\d+)\s+times\s+(?:as\s+fast|the\s+speed)", prose(ROOT / "README.md"))
    table = prose(ROOT / "docs/reference/performance.md")
    measured = re.findall(r"^\| (?:PUT|GET) \d.* \| ([\d.]+)× \|$", table, re.MULTILINE)
    assert len(measured) == 4
    assert sorted(quoted) == sorted(measured)
