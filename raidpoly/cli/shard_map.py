"""Draws shards and their states. Each state has its own mark, so colour is never needed."""

from collections.abc import Iterable, Sequence

from raidpoly.cli.output import paint, safe
from raidpoly.protocol.reports.status import Shard

# state: (mark, colour, meaning)
MARKS = {
    "good": ("█", "green", "good"),
    "parity": ("▓", "cyan", "good parity"),
    "damaged": ("╳", "red", "damaged"),
    "owed": ("░", "yellow", "owed"),
    "offline": ("·", "red", "offline"),
    "absent": (" ", None, ""),
}
"""`owed` is known to be missing or damaged; `absent` is a disk that has no shard of the row."""


def state_of(shard: Shard) -> str:
    return "parity" if (shard.state, shard.role) == ("good", "parity") else shard.state


def mark(state: str, width: int = 1) -> str:
    symbol, color, _ = MARKS[state]
    return paint(symbol * width, color)


def legend(states: Iterable[str]) -> str:
    shown = set(states) - {"absent"}
    return "   ".join(f"{mark(s)} {paint(MARKS[s][2], 'dim')}" for s in MARKS if s in shown)


def draw_map(columns: Sequence[str], rows: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """Lines for `output.echo`: a column for each disk or node, and a row for each (label, states).

    For a rich display, `rich.text.Text.from_ansi` takes them.
    """
    names = [safe(column) for column in columns]
    width = max([3, *map(len, names)])
    margin = max((len(safe(label)) for label, _ in rows), default=0)
    lines = [" " * margin + "".join(f"  {paint(name.center(width), 'dim')}" for name in names)]
    for label, states in rows:
        marks = "".join(f"  {mark(state, width)}" for state in states)
        lines.append(paint(safe(label).ljust(margin), "dim") + marks)
    return lines
