import re
from fractions import Fraction
from io import BytesIO

import pytest

from raidpoly.algebra import AlgebraError, Field
from raidpoly.cli.algebra.graph_file import read_graph
from raidpoly.cli.algebra.point_file import read_points


def source(content):
    return BytesIO(content.encode() if isinstance(content, str) else content)


def points(content, field="Q"):
    return read_points(source(content), Field(field)).points


@pytest.mark.parametrize(
    "content",
    [
        "5,1\n6,-2\n",
        "x,y\r\n5,1\r\n6,-2",
        "5,1\r6,-2\r",
        "Run 7, of 2024\n\ninput,output\n5,1\n,\n\n6,-2\n",
        "My points\n5;1\n6;-2\n",
        "sep=;\n5;1,0\n6;-2,0\n",
        "5\t1\t\n6\t-2\t\n",
        "# a comment\n  5   1\n  6  −2\n",
        '"5", "1"\n"6", "-2"\n',
        "(5, 1),\n(6, -2)\n",
        "Y,X\n1,5\n-2,6\n",
        ",x,y,note\n0,5,1,first\n1,6,-2,\n",
        "x,y\n5,1\nx,y\n6,-2\n",
        "```csv\n0x5,1e0\n6.0,-4/2\n```\n",
        "größe;y\n5;1\n6;-2\n".encode("cp1252"),
        *(
            "5,1\n6,-2\n".encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
    ],
)
def test_points_read_the_same_however_they_were_saved(content):
    assert points(content) == [(5, 1), (6, -2)]


@pytest.mark.parametrize(
    ("content", "y"),
    [
        ("0,1.234", Fraction(1234, 1000)),
        ("0,5;1,234", Fraction(1234, 1000)),
        ("0,5;1.234", 1234),
        ('0.5,"1,234"', 1234),
        ('0,"1,234,567"', 1234567),
        ("0;1 234", 1234),
        ("0,2305843009213693951", 2**61 - 1),
        ("0,2305843009213693951.0", 2**61 - 1),
    ],
)
def test_numbers_are_exact_and_follow_the_files_decimal_mark(content, y):
    assert points(content)[0][1] == y


@pytest.mark.parametrize(
    ("content", "field", "cause"),
    [
        ("", "Q", "no points"),
        ("x,y\n", "Q", "no points"),
        ("1,2O\n3,4\n", "Q", "line 1: '2O' is not a number"),
        ("1,2\nfoo,bar\n3,4\n", "Q", "line 2: 'foo'"),
        ("1,2\n3\n", "Q", "line 2: a value is missing"),
        ("1,2\n3,4,5\n", "Q", "line 2 has an extra cell"),
        ("x,y\n3,4,5\n", "Q", "line 2 has an extra cell"),
        ("1,2,3\n", "Q", "3 columns"),
        ("#DIV/0!,1\n3,4\n", "Q", "line 1 holds the spreadsheet error"),
        ("0;1,234", "Q", "could be 1234 or 1234/1000"),
        ("0;1.234", "Q", "could be 1234 or 1234/1000"),
        ("0,2.30584E+18", "Q", "rounded by a spreadsheet"),
        ("0,1/0", "Q", "divides by zero"),
        ("0,1\n1,2²", "Q", "not a number"),
        ("0,1\n1,\x1b[2J", "Q", r"'\x1b[2J'"),
        ("0,0.5", 7, "not a whole number"),
        (b"PK\x03\x04", "Q", "save it as CSV"),
        ("0," + "1" * 4001, "Q", "4000 digits"),
        ("0,1\n" * 20_001, "Q", "limit of 20000"),
        (" " * (8 * 2**20 + 1), "Q", "8 MiB"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_doubtful_point_file_is_refused_with_its_line(content, field, cause):
    with pytest.raises(AlgebraError, match=re.escape(cause)):
        points(content, field)


@pytest.mark.parametrize(
    ("content", "skipped"),
    [
        ("1,2\n2,3\n", 0),
        ("1 2 {}\n2 3 {}\n", 0),
        ("u;v\n1;2\n2;3\n".encode("utf-16"), 1),
        ("Roads\n1\t2\n\n2\t3\n", 1),
        ("My graph\nSource,Target\n1,2\n2,3\n", 2),
        ("from,to,weight\n1,2,0.5\n2,3,9\n", 2),
    ],
)
def test_graphs_read_the_same_and_say_what_they_skip(content, skipped):
    notes = []
    assert read_graph(source(content), None, notes.append).edges == [("1", "2"), ("2", "3")]
    assert len(notes) == skipped


@pytest.mark.parametrize(("has_header", "edges"), [(None, 2), (False, 2), (True, 1)])
def test_a_first_row_that_could_be_either_is_an_edge_unless_told(has_header, edges):
    notes = []
    assert len(read_graph(source("u,v\nAnn Lee,Bo\n"), has_header, notes.append).edges) == edges
    assert len(notes) == (has_header is not False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no edges"),
        ("a,b,3\n", "no weights"),
        ("é,è\n".encode("cp1252"), "UTF-8"),
        ("a,\x1b[2J\n", "control character"),
        ('"a\nb",c\n', "unpaired quote"),
        ("".join(f"0,{vertex}\n" for vertex in range(1001)), "limit of 1000"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_doubtful_graph_file_is_refused(content, cause):
    with pytest.raises(AlgebraError, match=cause):
        read_graph(source(content), None, print)
