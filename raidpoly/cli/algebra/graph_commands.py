"""The command that reads a graph."""

from typing import BinaryIO

import click

from raidpoly.algebra import maximum_matching
from raidpoly.cli.algebra.conventions import (
    AlgebraCommand,
    counted,
    error_bound_option,
    json_option,
    note,
    report,
    seed_option,
)
from raidpoly.cli.algebra.graph_file import read_graph


@click.command(cls=AlgebraCommand)
@click.argument("file", type=click.File("rb"))
@click.option("--perfect", is_flag=True, help="Exit with 1 unless every vertex is matched.")
@click.option("--bipartite", is_flag=True, help="The two columns name separate sets of vertices.")
@click.option(
    "--header/--no-header",
    default=None,
    help="Whether the file starts with column names; detected unless given.",
)
@error_bound_option
@seed_option
@json_option
def matching(
    file: BinaryIO,
    perfect: bool,
    bipartite: bool,
    header: bool | None,
    error_bound: float,
    seed: int | None,
    as_json: bool,
) -> None:
    """Find a largest matching in a graph.

    FILE has one edge on each line, as two names: a,b or a b or a - b. A name alone is a vertex
    without edges. JSON and Python lists, DOT and DIMACS are read too. At most 1000 names.

    \b
    Example:
      printf 'a,b\\nb,c\\nc,d\\n' | raidpoly algebra matching - --perfect
    """
    graph = read_graph(file, header, note)
    first, second = ("left", "right") if bipartite else ("", "")
    vertices = dict.fromkeys(
        [*((first, name) for name in graph.left), *((second, name) for name in graph.right)]
    )
    edges = [((first, a), (second, b)) for a, b in graph.edges]
    found = maximum_matching(edges, error_bound=error_bound, seed=seed)
    matched = {vertex for edge in found for vertex in edge}
    unmatched = [vertex for vertex in vertices if vertex not in matched]
    lines = [
        f"{'Maximum' if unmatched else 'Perfect'} matching: {counted(len(found), 'edge')} on "
        f"{counted(len(vertices), 'vertex', 'vertices')}",
        *(f"  {a} - {b}" for (_, a), (_, b) in found),
    ]
    if unmatched:
        names = (f"{name} ({side})" if side else name for side, name in unmatched)
        lines.append(f"Unmatched: {', '.join(names)}")
    document = {
        "matching": [[a, b] for (_, a), (_, b) in found],
        "perfect": not unmatched,
        "unmatched": [name for _, name in unmatched],
        "error_bound": error_bound if len(unmatched) > 1 else 0.0,
    }
    if bipartite:
        document["unmatched"] = {
            side: [name for its_side, name in unmatched if its_side == side]
            for side in (first, second)
        }
    report(as_json, document, lines)
    if perfect and unmatched:
        raise click.exceptions.Exit(1)
