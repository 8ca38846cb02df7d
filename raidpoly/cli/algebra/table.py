"""Lines and rows of cells from a text file, however an editor or a spreadsheet saved it."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import BinaryIO, NamedTuple

from raidpoly.algebra import AlgebraError
from raidpoly.filesystem.text_files import decode_text

MAX_FILE_BYTES = 8 * 2**20
MAX_COLUMNS = 20_000
MAX_NOTED_HEADINGS = 10

Note = Callable[[str], None]
"""Tells the user how something that could be read in two ways was read."""

_SPREADSHEET_ERROR = re.compile(r"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!)")
_COMMENT = re.compile(rf"(?!{_SPREADSHEET_ERROR.pattern})#|//(?: |$)|%(?:[ %]|$)")
_BLANK = re.compile(r"[\s,;|]*|```[A-Za-z]*")
_RULE = re.compile(r"[-=+:|\s─-╿]+")
# "Room # 5" is a name.
_TRAILING_COMMENT = re.compile(r"\s#\s(?![\d\s]*$)")
_PAIR = re.compile(r"[(\[]([^()\[\]]*)[)\]]([,;]?)")


class Line(NamedTuple):
    number: int
    text: str


class Text:
    """A file's lines. Those with content are found as they are asked for, so a limit acts soon."""

    def __init__(self, source: BinaryIO) -> None:
        data = source.read(MAX_FILE_BYTES + 1)
        if len(data) > MAX_FILE_BYTES:
            raise AlgebraError(
                f"the file is past the limit of {MAX_FILE_BYTES >> 20} MiB; shorten it"
            )
        text = decode_text(data)
        if "\0" in text or data.startswith(b"PK\x03\x04"):
            raise AlgebraError("the file is not text; if it is a spreadsheet, save it as CSV")
        self._lines = text.split("\n")

    def content(self) -> Iterator[Line]:
        """Without blank lines, comments and rules."""
        return _with_content(enumerate(self._lines, start=1))

    def sample(self) -> list[Line]:
        """The last lines of content, which are the least likely to be titles."""
        backwards = zip(range(len(self._lines), 0, -1), reversed(self._lines), strict=True)
        return list(islice(_with_content(backwards), 200))[::-1]

    def comments(self) -> Iterator[Line]:
        lines = enumerate(self._lines, start=1)
        return (Line(n, line.strip()) for n, line in lines if _COMMENT.match(line.strip()))


def _with_content(lines: Iterable[tuple[int, str]]) -> Iterator[Line]:
    for number, line in lines:
        if (text := line.strip()) and not _COMMENT.match(text) and not _is_layout(text):
            yield Line(number, line)


def _is_layout(text: str) -> bool:
    """Empty cells, a code fence, or the rule under a table's header."""
    if _RULE.fullmatch(text) and (re.search("--|==|[─━═]", text) or {"|", "-"} <= set(text)):
        return True
    return bool(_BLANK.fullmatch(text))


def without_comment(text: str) -> str:
    comment = _TRAILING_COMMENT.search(text, text.rfind('"') + 1)
    return text[: comment.start()] if comment else text


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]
    text: str = ""
    """The line as it was written. Empty where the file's syntax leaves no doubt about the cells."""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @cached_property
    def filled(self) -> list[int]:
        return [column for column, cell in enumerate(self.cells) if cell]

    def is_bare(self, cell: str) -> bool:
        """Whether neither quotes nor the file's syntax say that the cell is one thing."""
        return bool(self.text) and f'"{cell}"' not in self.text


@dataclass(frozen=True)
class Table:
    rows: Iterator[Row]
    delimiter: str


def read_table(text: Text, *, drop_repeats: bool = False) -> Table:
    """With `drop_repeats`, a long file's repeated lines are passed over, which saves time."""
    lines = _without_repeats(text.content()) if drop_repeats else text.content()
    first = next(text.content(), None)
    if first and (declared := re.fullmatch(r'"?sep=(.)"? *', first.text, re.IGNORECASE)):
        delimiter = declared[1]
        next(lines)
    else:
        delimiter = find_delimiter(text.sample())
    rows = (split(line, delimiter) for line in lines)
    return Table((row for row in rows if any(row.cells)), delimiter)


def _without_repeats(lines: Iterator[Line]) -> Iterator[Line]:
    # A short file is kept whole, because its first line may count the others.
    yield from islice(lines, 10_000)
    seen = set()
    for line in lines:
        if line.text not in seen:
            seen.add(line.text)
            yield line


def find_delimiter(lines: list[Line]) -> str:
    """The least ambiguous one that splits most rows: commas and spaces also occur inside cells."""
    sample = [without_comment(re.sub(r'"[^"]*"', "_", line.text[:100_000])) for line in lines]
    splits = {
        delimiter: sum(len([c for c in line.split(delimiter) if c.strip()]) > 1 for line in sample)
        for delimiter in "\t;|│, "
    }
    most = max(splits.values())
    if not most:
        return next((delimiter for delimiter in "\t;|" if delimiter in "".join(sample)), ",")
    return next(delimiter for delimiter, count in splits.items() if 2 * count >= most)


def split(line: Line, delimiter: str) -> Row:
    number, text = line
    if "#" in text:
        if error := _SPREADSHEET_ERROR.search(text):
            raise AlgebraError(f"line {number} holds the spreadsheet error {error[0]}; correct it")
        if delimiter in (shorter := without_comment(text)):
            text = shorter
    if (
        len(text) > MAX_COLUMNS
        and len(text.split(delimiter.strip() or None, MAX_COLUMNS)) > MAX_COLUMNS
    ):
        raise AlgebraError(f"line {number} has over {MAX_COLUMNS} cells; put each pair on a line")
    pair = _PAIR.fullmatch(text.strip())
    if pair and pair[2] == delimiter == ";" and ";" not in pair[1]:
        pair = None
    # Another delimiter at the end closes the line, as in `a b;`, and is no part of the last cell.
    inner = pair[1] if pair else text.rstrip(",; ".replace(delimiter, ""))
    if delimiter == " ":
        inner = " ".join(inner.split())
    try:
        [cells] = csv.reader([inner], delimiter=delimiter, skipinitialspace=True)
    except csv.Error as error:
        raise AlgebraError(f"line {number} cannot be read ({error}); correct it") from None
    return Row(number, tuple(cell.strip() for cell in cells), text.strip())


def note_headings(rows: list[Row], note: Note, advice: str = "") -> None:
    for row in rows[:MAX_NOTED_HEADINGS]:
        note(f"Line {row.line}, {quoted(row.text)}, is read as a heading{advice}.")
    if rows[MAX_NOTED_HEADINGS:]:
        note(f"So are the lines after it, up to line {rows[-1].line}.")


def quoted(cell: str) -> str:
    """A cell as a message may show it: short, and with no control characters."""
    return repr(cell if len(cell) <= 40 else cell[:40] + "…")
