import json
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from raidpoly.cli import main

TWO_LINES = "0,0\n1,9\n2,2\n3,7\n4,4\n6,4\n7,7\n8,2\n9,9\n5,1\n"


def run(*arguments, stdin=None):
    return CliRunner().invoke(main, ["algebra", *arguments], input=stdin, catch_exceptions=False)


def document(*arguments, stdin=None, status=0):
    result = run(*arguments, "--json", stdin=stdin)
    assert result.exit_code == status, result.output
    return json.loads(result.stdout)


def test_fractions_and_very_long_numbers_stay_exact():
    assert document("interpolate", "-", stdin="0,0\n2,1") == {"coefficients": [0, "1/2"]}
    assert run("interpolate", "-", stdin=f"0,0\n1/{'9' * 3000},{'9' * 3000}").stdout.endswith(
        "1*x\n"
    )


def test_corrections_count_erased_rows():
    rows = "0,?\n1,3\n2,99\n3,\n4,9\n5,11\n"
    assert document("correct", "-", "--degree", "1", stdin=rows) == {
        "coefficients": [1, 2],
        "errors": [2],
        "erased": [0, 3],
    }
    assert document("correct", "-", "--degree", "1", "--list", stdin=rows) == {
        "curves": [{"coefficients": [1, 2], "points": [1, 4, 5]}]
    }


def test_mixed_data_over_the_byte_field():
    rows = "".join(f"{x},{x ^ 7 if x % 2 else 200}\n" for x in range(8)) + "8,0\n"
    assert document("mixed", "-", "--field=2^8", "--degree=1", "--curves=2", stdin=rows) == {
        "curves": [
            {"coefficients": [200], "points": [0, 2, 4, 6]},
            {"coefficients": [7, 1], "points": [1, 3, 5, 7]},
        ],
        "noise": [8],
    }


def test_a_rational_function_has_a_denominator():
    options = "--degree=0", "--curves=1", "--denominator-degree=1"
    assert document("mixed", "-", *options, stdin="1,6\n2,3\n3,2\n")["curves"] == [
        {"coefficients": [6], "denominator": [0, 1], "points": [0, 1, 2]}
    ]


@pytest.mark.parametrize("scale", [1, 10**400], ids=["small", "too large for a float"])
def test_the_plot_gives_each_curve_its_own_colour(tmp_path, scale):
    rows = "".join(f"{line[0]},{int(line[2]) * scale}\n" for line in TWO_LINES.split())
    plot = tmp_path / "out.svg"
    document("mixed", "-", "--degree=1", "--curves=2", f"--plot={plot}", stdin=rows)
    groups = ElementTree.parse(plot).findall("{*}g")
    assert len({group.get("fill") for group in groups}) == 3
    assert [[title.text[4:] for title in group.findall("*/{*}title")] for group in groups] == [
        list("02468"),
        list("1357"),
        ["9"],
    ]


def test_a_plot_never_replaces_the_points_and_a_bad_path_is_named(tmp_path):
    points = tmp_path / "points.csv"
    points.write_text(TWO_LINES)
    command = "mixed", str(points), "--degree=1", "--curves=2", "--plot"
    assert run(*command, str(points)).exit_code == 2
    assert points.read_text() == TWO_LINES
    result = run(*command, str(tmp_path / "absent" / "out.svg"))
    assert result.exit_code == 1 and "absent" in result.stderr


@pytest.mark.parametrize("method", ["schwartz-zippel", "sparse", "deterministic"])
@pytest.mark.parametrize(
    ("left", "right", "equal"),
    [
        ("(x+y)^2", "x^2+2*x*y+y^2", True),
        ("-x^2 + 2x(x+1)", "x**2 + 2*x", True),
        ("x²−1", "(x−1)·(x+1)", True),
        ("0.1x + x/5", "3/10*x", True),
        ("2^3^2 - 8/4/2 + 0^0", "512", True),
        ("(-1)^(10^100) * (x*y)^(10^100)", "y^(10^100) * x^(10^100)", True),
        ("x^(10^100)", "x^(10^100+1)", False),
        ("(x-1)(x-2)(x-3)", "0", False),
        ("x1*x2", "x2*x10", False),
        ("(2^61-1)*x", "0", False),
        ("1", "2", False),
    ],
)
def test_identities_are_decided(method, left, right, equal):
    result = document("identity", left, right, f"--method={method}", "--seed=1", status=1 - equal)
    assert result["equal"] == equal == (result["witness"] is None)
    assert result["error_bound"] <= 2**-64 and result["queries"] >= 1


def test_a_witness_is_short_true_and_repeatable():
    arguments = "identity", "(x+y)^2", "x^2+y^2", "--seed=5"
    result = document(*arguments, status=1)
    assert 0 < result["witness"]["x"] * result["witness"]["y"] < 10**4
    assert document(*arguments, status=1) == result


def test_an_identity_can_depend_on_the_field():
    assert run("identity", "(x+y)^2", "x^2+y^2", "--field=2^8").exit_code == 0
    assert run("identity", "7x", "--field=7").exit_code == 0


def test_printed_factors_multiply_back_to_the_input():
    text = "3x(2y - x)(y + 1)^2(y^2 - x)"
    result = document("factor", text, "--y-degree=2")
    assert sorted(factor["multiplicity"] for factor in result["factors"]) == [1, 1, 2]
    product = "".join("({factor})^{multiplicity}*".format(**each) for each in result["factors"])
    assert run("identity", text, f"{product}({result['cofactor']})").exit_code == 0


@pytest.mark.parametrize("options", [(), ("--terms=4",), ("--terms=4", "--field=2^61-1")])
def test_the_sparse_example_takes_nine_evaluations(options):
    result = document("sparse", "1+2x^10+3y^100+4z^1000", *options)
    assert (result["variables"], result["queries"]) == (["x", "y", "z"], 9)
    assert {term["coefficient"]: term["exponents"] for term in result["terms"]} == {
        1: [0, 0, 0],
        2: [10, 0, 0],
        3: [0, 100, 0],
        4: [0, 0, 1000],
    }


def test_an_imperfect_matching_fails_only_on_request():
    assert document("matching", "-", stdin="a,b\nc\n")["unmatched"] == ["c"]
    assert not document("matching", "-", "--perfect", stdin="a,b\nc\n", status=1)["perfect"]
    sides = document("matching", "-", "--bipartite", stdin="1,1\n2,\n")
    assert (sides["matching"], sides["unmatched"]) == ([["1", "1"]], {"left": ["2"], "right": []})


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["mixed", "-", "--degree=5", "--curves=2"], 1, "2·5 + 1 = 11"),
        (["correct", "-", "--degree=1"], 1, "allows 4 errors"),
        (["correct", "-", "--degree=1", "--agreement=6"], 1, "6 or more"),
        (["fit", "-", "--degree=0", "--tolerance=1"], 1, "raise the tolerance"),
        (["interpolate", "-", "--field=10"], 2, "no field has 10"),
        (["interpolate", "absent.csv"], 2, "absent.csv"),
        (["identity", "x^7", "x", "--field=7"], 2, "has 7 and the degree is 7"),
        (["identity", "x", "--field=7", "--method=sparse"], 2, "Descartes"),
        (["identity", "(x+y)^500", "--method=deterministic"], 2, "limit of 20000"),
        (["identity", "x", "--jsn"], 2, "No such option"),
        (["identity", "x", "--error-bound=nan"], 2, "between 0 and 1"),
        (["identity", ""], 2, "at the end"),
        (["identity", "(x+1"], 2, "')'"),
        (["identity", "x 2"], 2, "expected an operator"),
        (["identity", "__import__('os')"], 2, "cannot read"),
        (["identity", "sin(x)"], 2, "no functions"),
        (["identity", "xy", "yx"], 2, "write x*y"),
        (["identity", "2e5"], 2, "plain digits"),
        (["identity", "1/x"], 2, "divisor"),
        (["identity", "x/(2-2)"], 2, "zero"),
        (["identity", "(1/0)^0"], 2, "zero"),
        (["identity", "x^y"], 2, "exponent"),
        (["identity", "x^-1"], 2, "at least 0"),
        (["identity", "9^9^9^9"], 2, "limited to 10^200"),
        (["identity", "(x^(10^150))^(10^150)"], 2, "limited to 10^200"),
        (["identity", "(" * 500 + "x" + ")" * 500], 2, "50 levels"),
        (["identity", "x" + "^1" * 500], 2, "50 levels"),
        (["identity", "x+" * 10_000 + "x"], 2, "20000 characters"),
        (["factor", "y - z"], 2, "rename z"),
        (["factor", "y^41"], 2, "limit of 40"),
        (["factor", "y - 9^9^9"], 2, "10000 bits"),
        (["factor", "y - y"], 1, "zero"),
        (["sparse", "x^(10^100)"], 2, "8 MiB"),
        (["sparse", "x+y+z", "--terms=2"], 1, "at most 2 terms"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_refusal_names_its_cause(arguments, status, cause):
    result = run(*arguments, stdin=TWO_LINES)
    assert (result.exit_code, result.stdout) == (status, "")
    assert cause in result.stderr
