"""What people type or paste is read as they meant it, or refused with its line."""

import json
import random
import re
from fractions import Fraction

import networkx
import pytest

from raidpoly import algebra
from raidpoly.algebra import AlgebraError, Field
from raidpoly.cli.algebra import graph_table, point_file, table
from raidpoly.cli.algebra.graph_file import read_graph
from raidpoly.cli.algebra.point_file import read_points
from tests.raidpoly.cli.test_algebra import document, run
from tests.raidpoly.cli.test_algebra_files import points, source


@pytest.mark.parametrize(
    ("left", "right", "equal"),
    [
        ("-(x+h)^2", "x^2", False),
        ("-h^2", "-(h*h)", True),
        ("-h + x", "--x - h", True),
        ("−(x+h)²", "-x^2-2xh-h^2", True),
        ("(x1+x2)^2", "x1^2+2x1x2+x2^2", True),
        ("(x_1+x_2)^2", "x_1^2+2x_1x_2+x_2^2", True),
        ("(x₁+x₂)²", "x1^2+2x₁x₂+x2²", True),
        ("(x+y)^2", "x^2+2xy+y^2", True),
        ("(𝑥+𝑦)^2", "x^2+2yx+y^2", True),
        ("(a+b)^3", "a^3+3a^2b+3ab^2+b^3", True),
        ("xy^2", "x*y*y", True),
        ("xy^2", "(x*y)^2", False),
        ("xy(x+y)", "x^2y+xy^2", True),
        ("x+y", "xy", False),
        ("1/2x", "x/2", True),
        ("xy + 1", "1 + xy", True),
        ("rate^2", "rate*rate", True),
        ("(pi*r)^2", "pi^2*r^2", True),
        ("(dx+dy)^2", "dx^2+2*dx*dy+dy^2", True),
    ],
)
def test_an_expression_means_what_it_does_on_paper(left, right, equal):
    assert document("identity", left, right, status=1 - equal)["equal"] == equal


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["identity", "xy^2", "(xy)^2"], "write x*y"),
        (["identity", "x1x2", "x2x1"], "write x1*x2"),
        (["identity", "ax^2+bx", "x(ax+b)"], "write a*x"),
        (["identity", "xyz²", "(xyz)²"], "write x*y*z"),
        (["sparse", "xy^2 + 1"], "write x*y"),
        (["sparse", "(xy + 1)^2"], "write x*y"),
        (["identity", "x", "-h"], "'(-h)'"),
        (["factor", "y", "-h"], "'(-h)'"),
        (["identity", "x-x", "–json"], "No such option"),
        (["identity", "x-x", "-json"], "No such option"),
        (["identity", "x", "--seed"], "requires an argument"),
        (["identity", "x^2 = x*x"], "two arguments"),
        (["identity", "6/2(1+2)", "9"], "a/(b*c)"),
        (["identity", "sin^2(x)+cos^2(x)", "1"], "no functions"),
        (["identity", "log2(x)"], "no functions"),
        (["identity", "sin x"], "no functions"),
        (["identity", "xⁿ"], "exponent"),
        (["identity", "x⁻¹"], "at least 0"),
        (["identity", "1_000", "1000"], "plain digits"),
        (["identity", "x_1", "x1"], "spell them alike"),
        (["identity", "\N{CYRILLIC SMALL LETTER HA}", "x"], "spell them alike"),
    ],
    ids=str,
)
def test_an_expression_with_two_readings_is_refused(arguments, cause):
    result = run(*arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert cause in result.stderr


def test_every_command_reads_a_leading_minus_and_products():
    assert run("sparse", "-(x+h)^2").stdout.startswith("-h^2 - 2*h*x - x^2\n")
    assert run("sparse", "--seed", "-3", "--", "-h").stdout.startswith("-h\n")
    assert run("factor", "-xy^2+xy").stdout == "y\ny - 1\nCofactor: -x\n"
    assert run("identity", "-h").stdout.startswith("Usage:")


def test_a_name_that_might_be_something_else_is_remarked_on():
    assert "xy is read as one variable" in run("sparse", "xy + 1").stderr
    assert "write x^2" in run("identity", "(x+1)^2", "x2+2x+1").stderr
    assert "t*a*x" in run("identity", "tax", "t+a+x").stderr


def test_a_printed_polynomial_is_an_expression():
    printed = run("interpolate", "-", stdin="0,0\n1,-1/2\n2,-2").stdout.strip()
    assert run("identity", printed, "-x^2/2").exit_code == 0
    assert run("sparse", printed).stdout.startswith(printed + "\n")


@pytest.mark.parametrize(
    "content",
    [
        *(
            f"{header}\n1,5\n-2,6\n"
            for header in (
                "y (m),x (s)",
                "y [10^3 m],x [1/s]",
                "y/m,x/s",
                "Y value,X value",
                "pos_y,posX",
                "Height (y),Time (x)",
                "f(x),x",
                "h(t),t",
                "output,input",
                "y,x\nm,s",
                "y x",
                "# y x",
                "Run 7\ny,x",
            )
        ),
        "y (m) x (s)\n1 5\n-2 6\n",
        "y value  x value\n1 5\n-2 6\n",
        "| y | x |\n|---|--:|\n| 1 | 5 |\n| -2 | 6 |\n",
        "**y** | **x**\n:-: | :-:\n1 | 5\n-2 | 6\n",
        "+---+---+\n| y | x |\n+===+===+\n| 1 | 5 |\n| -2 | 6 |\n+---+---+\n",
        "┌───┬───┐\n│ y │ x │\n├───┼───┤\n│ 1 │ 5 │\n│ -2 │ 6 │\n└───┴───┘\n",
        "id,y (m),x (s)\n0,1,5\n1,-2,6\n",
        "t,x\n5,1\n6,-2\n",
        "Age (y),Height (m)\n5,1\n6,-2\n",
        "n,2^n\n5,1\n6,-2\n",
        "Q1 2024\n1st,2nd\n5,1\n6,-2\n",
        "x1,x2\n5,1\n6,-2\n",
        "2024-01-05\nx,y\n5,1\n6,-2\n",
        "Some measured points\n5 1\n6 -2\n",
        "% a comment\n5,1 # the first\n// another\n6,-2;\n",
        "[[5,1],\n[6,-2]]\n",
        "points = [(5, 1), (6, -2),]",
        "(5,1), (6,-2)",
        "[[ 5.  1.]\n [ 6. -2.]]",
        "array([[ 5,  1],\n       [ 6, -2]])",
        '[{"y": 1, "x": 5}, {"x": "6", "y": -2}]',
        '{"x": 5, "y": 1}\n{"x": 6, "y": -2}\n',
        '{"y": [1, -2], "x": [5, 6]}',
        json.dumps({"points": [[5, 1], [6, -2]]}, indent=1),
        "{5: 1, 6: -2}",
        "{{5, 1}, {6, -2}}",
    ],
)
def test_points_are_read_as_meant(content):
    assert points(content) == [(5, 1), (6, -2)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *(
            (f"x,y\n{first}\n6,2\n7,9\n", "line 2")
            for first in (
                "5 1",
                "5;1",
                "5\t1",
                "5:1",
                "5 ?",
                "5 1 first",
                "5x,1y",
                "5,one\nsix,two",
                "5 -> 1",
                "x=5, y=1",
                "f(5) = 1",
                "$5,$1",
                "5 min,1 sec",
                "½,¼",
                "nan,nan",
                "Point A: 5 1",
            )
        ),
        ("5 1\nx,y\n6,2\n", "line 1"),
        ("5;1;first\n6,2\n7,9\n8,1\n", "line 1"),
        ("5,1\n6 2\n7 9\n8 1\n", "line 1"),
        ("1 100,5\n2 200,5\n", "line 1: '1 100,5' could be split at the space or at the comma"),
        ("1,5 100\n2,5 200\n", "at the space or at the comma"),
        ("1,2\n3,4\n5 100\n", "line 3, '5 100', is not separated by ','"),
        ("1;2\n3;4\n5,1\n", "line 3, '5,1', is not separated by ';'"),
        ("[1 200; 3 400]", "one point or two"),
        ("y,t\n1,5\n", "which column is x"),
        ("value,x\n1,5\n", "which column is x"),
        ("[[5,1],\n[6,2,3]]", "line 2: expected a point"),
        ("[[5,1],\n[6,,2]]", "line 2: ',' is out of place"),
        ("[[5,1],\n[6,2]", "never closed"),
        ('{"x": [5, 6],\n"y": [1]}', "line 2: there are 2 x and 1 y"),
        ("[" * 100, "20 levels"),
    ],
)
def test_a_point_that_is_in_doubt_is_neither_dropped_nor_erased(content, cause):
    with pytest.raises(AlgebraError, match=re.escape(cause)):
        read_points(source(content), Field(), allow_erasures=True)


def test_a_header_with_another_delimiter_still_names_the_columns():
    parabola = [(5, 1), (6, 2), (7, 9)]
    assert points("y;x\n1,5\n2,6\n9,7\n") == points("y,x\n1 5\n2 6\n9 7\n") == parabola


def test_a_space_groups_digits_where_the_file_shows_its_delimiter():
    assert points("x,y\n1 100,5\n") == points("1 100;5\n") == points('"1 100",5\n') == [(1100, 5)]
    assert points("1 100,5\n7,3\n") == [(1100, 5), (7, 3)]


def test_a_skipped_line_and_a_chosen_column_are_named():
    result = run("interpolate", "-", stdin="Run 7\ny (m),x (s)\n1,5\n2,6\n9,7\n")
    assert result.stdout == "3*x^2 - 32*x + 86\n"
    assert (
        "Line 1, 'Run 7'" in result.stderr and "x is read from the column 'x (s)'" in result.stderr
    )


def shape(content, has_header=None):
    graph = read_graph(source(content), has_header, lambda _: None)
    return {frozenset(edge) for edge in graph.edges}, graph.vertices


TRIANGLE = networkx.cycle_graph([1, 2, 3])


@pytest.mark.parametrize(
    "content",
    [
        "[[1,2],\n[2,3],\n[3,1]]\n",
        "edges = [(1, 2), (2, 3), (3, 1)]",
        "[('1', '2'), ('2', \"3\"), ('3', '1')]",
        "{1, 2}\n{2, 3}\n{3, 1}\n",
        str(TRIANGLE.edges(data=True)),
        json.dumps(networkx.node_link_data(TRIANGLE, edges="links"), indent=2),
        json.dumps(networkx.to_dict_of_lists(TRIANGLE)),
        json.dumps(networkx.to_dict_of_dicts(TRIANGLE)),
        '{"from": [1, 2, 3], "to": [2, 3, 1]}',
        *(
            f"1{link}2\n2{link}3\n3{link}1\n"
            for link in ("-", " - ", "–", "--", " -- ", "->", " → ", ":")
        ),
        "from -> to\n1 -> 2;\n2 -> 3;\n3 -> 1 # last\n",
        "1 2;\n2 3;\n3 1;\n",
        "1,2 # first\n2,3\n3,1\n",
        "1: 2 3\n2: 3\n3:\n",
        "1: 2, 3\n2: [1, 3]\n",
        "| from | to |\n|---|---|\n| 1 | 2 |\n| 2 | 3 |\n| 3 | 1 |\n",
        "id,source,target\na,1,2\nb,2,3\nc,3,1\n",
        "% sym unweighted\n1 2\n2 3\n3 1\n",
        "c a triangle\np edge 3 3\ne 1 2\ne 2 3\ne 3 1\n",
        "p tw 3 3\n1 2\n2 3\n3 1\n",
        "graph { 1 -- 2 -- 3 -- 1 }",
        '// drawn\nstrict digraph "G"\n{\n rankdir=LR; node [shape=box]\n /* 4 -> 5\n */ "1" -> 2 '
        '[label="4 -> 5]"];\n subgraph s { 2 -> 3 }\n 3->1\n}\n',
    ],
)
def test_a_triangle_is_a_triangle_in_every_notation(content):
    assert shape(content) == ({frozenset(edge) for edge in ("12", "23", "13")}, set("123"))


@pytest.mark.parametrize(
    "content",
    [
        "1-2\n3\n",
        "p edge 3 1\ne 1 2\n",
        "graph { 3; 1 -- 2 }",
        '{"nodes": [{"id": 3}, {"id": 1}], "edges": [[1, 2]]}',
        "{1: [2], 3: []}",
    ],
)
def test_a_vertex_without_edges_is_kept_in_every_notation(content):
    assert shape(content) == ({frozenset("12")}, set("123"))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("web-1,db-1\nweb-2\n", {"web-1", "db-1", "web-2"}),
        ("web-1 db-1\n", {"web-1", "db-1"}),
        ("web-1 - db-1\n", {"web-1", "db-1"}),
        ("Lee - A,Bo (2)\nMary Jane\n", {"Lee - A", "Bo (2)", "Mary Jane"}),
        ("Job 1: paint,Room # 5\n", {"Job 1: paint", "Room # 5"}),
        ("(0, 0);(0, 1)\n", {"(0, 0)", "(0, 1)"}),
        ('"a->b",c\nc-d,\n', {"a->b", "c", "c-d"}),
    ],
)
def test_names_keep_their_punctuation(content, names):
    assert shape(content)[1] == names


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ("a,b\nb-c\nc,d\n", 2),
        ("a,b\nc d\nd,e\n", 2),
        ("1 2\n2,3\n3,4\n", 1),
        ("a b\nb c\nc d\nd,e\n", 4),
        ("a b\nb c\nc d\nd, e\n", 4),
        ("a - b\nb c\n", 2),
        ("a-b\nweb-1-db\n", 2),
        ("a - b 3\n", 1),
        ("a-b, b-c\n", 1),
        ("a,b\nb,c\nc;d,e\n", 3),
        ("a -> b, b -> c\n", 1),
        ("a -> b: 3\n", 1),
        ("- a,b\n- b,c\n", 1),
        ("1. a,b\n2. b,c\n", 1),
        ('"a,b"\n"b,c"\n', 1),
        ("a,#b\n#b,c\n", 2),
        ("1,2\nfrom,to\n3,4\n", 1),
        ("4 3\n0 1\n1 2\n2 3\n", 1),
        ("Edges\n[[1,2],\n[2,3]]\n", 2),
        ("[[1,2],\n[2,3,9]]", 2),
        ("[[0,1,1],[1,0,1],[1,1,0]]", 1),
        ("(0,0),(0,1)\n(0,1),(1,1)\n", 1),
        ("graph {\na -- {b c}\n}", 2),
        ("graph {\na:n -- b\n}", 2),
        ("graph {\na -- b", 2),
        ("p edge 2 1\ne 1 3\n", 2),
        ("p edge 1001 0\n", 1),
        ("graph TD\nA --> B\n", 1),
        ("\n".join(networkx.generate_gml(TRIANGLE)), 1),
        ("\n".join(networkx.generate_graphml(TRIANGLE)), 1),
        ("\n".join(networkx.generate_pajek(TRIANGLE)), 1),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_an_edge_that_is_in_doubt_is_refused_with_its_line(content, line):
    with pytest.raises(AlgebraError, match=rf"line {line}\b"):
        shape(content)


@pytest.mark.parametrize("twin", ["'ann'", "Ann"])
def test_two_spellings_of_a_name_are_remarked_on(twin):
    assert "are read as two vertices" in run("matching", "-", stdin=f"ann,bo\n{twin},bo\n").stderr


def test_a_first_line_of_counts_is_settled_by_the_header_option():
    assert len(shape("4 3\n0 1\n1 2\n2 3\n", True)[0]) == 3
    assert len(shape("4 3\n0 1\n1 2\n2 3\n", False)[0]) == 4


@pytest.mark.parametrize("sides", [(), ("--bipartite",)])
@pytest.mark.parametrize("form", [(), ("--json",)])
def test_a_printed_matching_is_a_graph(sides, form):
    edges = '"Lee, Ann",web-1\nBo,Cy Dee\nEve,\n,Fay\n'
    printed = run("matching", "-", *sides, *form, stdin=edges).stdout
    again, first = (document("matching", "-", *sides, stdin=text) for text in (printed, edges))
    assert again == first and len(first["matching"]) == 2


@pytest.mark.parametrize("row", ["{0},{0}\n", "0,{0}\n"])
@pytest.mark.parametrize("command", ["interpolate", "matching"])
def test_a_long_file_is_refused_before_most_of_it_is_read(command, row, monkeypatch):
    lines, split = [], table.split
    monkeypatch.setattr(table, "split", lambda *given: lines.append(1) or split(*given))
    result = run(command, "-", stdin="".join(map(row.format, range(300_000))))
    assert result.exit_code == 2 and "past the limit" in result.stderr
    assert len(lines) < (
        3 * point_file.MAX_POINTS if command == "interpolate" else 5 * graph_table.MAX_VERTICES
    )


def decimals(count):
    rng = random.Random(count)
    return "".join(f"0.{rng.randrange(10**17):017},{rng.random()}\n" for _ in range(count))


@pytest.mark.parametrize(
    ("count", "command"),
    [
        (120, ["interpolate"]),
        (300, ["correct", "--degree=299"]),
        (300, ["correct", "--degree=299", "--list"]),
        (300, ["mixed", "--degree=299", "--curves=1"]),
        (300, ["fit", "--degree=299", "--tolerance=0"]),
    ],
)
def test_an_answer_of_many_million_digits_is_refused_in_advance(count, command):
    result = run(*command, "-", stdin=decimals(count))
    assert result.exit_code == 2 and "million digits" in result.stderr


def test_long_decimals_are_interpolated_when_the_answer_is_short():
    few = points(decimals(20))
    found = document("interpolate", "-", stdin=decimals(20))["coefficients"]
    assert all(algebra.Polynomial(map(Fraction, found))(x) == y for x, y in few[:3])
    curve = algebra.Polynomial(range(1, 41))
    rows = "".join(f"{x},{curve(x)}\n" for x, _ in points(decimals(120)))
    assert document("interpolate", "-", stdin=rows)["coefficients"] == list(range(1, 41))
    assert document("correct", "-", "--degree=119", stdin=rows)["errors"] == []
