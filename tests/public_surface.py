"""Describes the public surface as text, for comparison with public_surface.txt.

    python -m tests.public_surface

records what has been added, and refuses to if anything was removed or changed. A heading holds all
that a caller must give, and each optional thing or field has a line under it. So a compatible
addition only ever adds lines, and a new required argument changes one.
"""

import argparse
import ast
import importlib
import inspect
import json
import pkgutil
import sys
import tempfile
import textwrap
import typing
from collections import defaultdict
from pathlib import Path

import click
import msgspec
import msgspec.inspect as shapes
from click.testing import CliRunner

import coordinator.command
import coordinator.settings
import nodes.command
import nodes.settings
import raidpoly
import raidpoly.algebra
import raidpoly.protocol.reports
from coordinator.api.admin import ROUTES
from coordinator.api.admin.routing import PREFIX
from raidpoly import cli
from raidpoly.client.download import Download
from raidpoly.client.home import Config, Home
from raidpoly.protocol.reports.console import SignIn
from raidpoly.protocol.reports.recovery import SurveyReport
from raidpoly.protocol.reports.simulate import Scenario
from raidpoly.service import listener

LISTING = Path(__file__).with_suffix(".txt")
PREFACE = """\
# The public surface (docs/reference/interface.md). Lines are added, and never removed or changed.
# To record an addition, run: python -m tests.public_surface
"""

# The console's pages come from the coordinator that answers these, so the two change together.
CONSOLE_ROUTES = {"console/sign-in", "console/sign-out", "console/fault-nodes"}
INTERNAL_REPORTS = {SignIn, SurveyReport}
SPECIAL_METHODS = {"__init__", "__call__", "__aenter__", "__aiter__"}

LINE = "0,1\n1,3\n2,5\n3,7\n4,9\n5,11\n6,13\n"
# These build their JSON as they go, so they are run. The arguments, and the standard input.
UNTYPED_REPORTS = {
    "env": ("", ""),
    "algebra interpolate": ("-", LINE),
    "algebra correct": ("- --degree 1", LINE),
    "algebra correct --list": ("- --degree 1", LINE),
    "algebra mixed": ("- --degree 1 --curves 1", LINE),
    "algebra mixed --denominator-degree 1": ("- --degree 1 --curves 1", LINE),
    "algebra fit": ("- --degree 1 --tolerance 1", LINE),
    "algebra factor": ("y^2-x^2", ""),
    "algebra identity": ("x x", ""),
    "algebra sparse": ("x", ""),
    "algebra matching": ("-", "a,b\n"),
    "algebra matching --bipartite": ("-", "a,b\n"),
}


def describe():
    """The lines under each heading."""
    surface = defaultdict(list)
    for heading, lines in [
        *module(raidpoly),
        *members("raidpoly.Client.open(…)", Download, skip={"__init__"}),
        *command("raidpoly", cli.main),
        *service_command("raidpoly-coordinator", coordinator.command._parser()),
        *service_command("raidpoly-node", nodes.command._parser()),
        settings("raidpoly-coordinator", coordinator.settings),
        settings("raidpoly-node", nodes.settings),
        *routes(),
        *typed_reports(),
        *untyped_reports(),
        *module(raidpoly.algebra),
    ]:
        surface[heading] += lines
    return surface


def module(subject):
    for name in subject.__all__:
        value, path = getattr(subject, name), f"{subject.__name__}.{name}"
        if inspect.ismodule(value):
            yield from module(value)
        elif inspect.isclass(value):
            yield from members(path, value)
        else:
            yield signature(path, value)


def syntax_of(value):
    """Annotations are read from the source, because each Python version prints them its own way."""
    return ast.parse(textwrap.dedent(inspect.getsource(inspect.unwrap(value)))).body[0]


def members(path, kind, skip=()):
    lines, methods = [], {}
    for base in reversed(kind.__mro__):
        if base is not kind and issubclass(base, Exception):
            lines.append(f"subclass of {base.__name__}")
        if not base.__module__.startswith("raidpoly"):
            continue
        syntax = syntax_of(base)
        for node in syntax.body:
            if isinstance(node, ast.AnnAssign):
                lines.append(f".{node.target.id}: {ast.unparse(node.annotation)}")
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                if isinstance(value := vars(base)[node.name], property):
                    lines.append(f".{node.name}: {ast.unparse(node.returns)}")
                elif node.name in SPECIAL_METHODS or not node.name.startswith("_"):
                    methods[node.name] = value
        for node in ast.walk(syntax):
            is_stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if is_stored and not any(line.split(":")[0] == f".{node.attr}" for line in lines):
                lines.append(f".{node.attr}")
    yield f"python {path}", [line for line in lines if not line.startswith("._")]
    for name, method in methods.items():
        if name not in skip:
            yield signature(path if name == "__init__" else f"{path}.{name}", method)


def signature(path, function):
    syntax = syntax_of(function)
    types = {
        node.arg: ast.unparse(node.annotation)
        for node in ast.walk(syntax.args)
        if isinstance(node, ast.arg) and node.annotation
    }
    required, optional = [], []
    given = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(given, 1):
        text = f"{parameter.name}: {types[parameter.name]}"
        by_name = parameter.kind is parameter.KEYWORD_ONLY
        if parameter.default is parameter.empty:
            required += ["*"] * (by_name and "*" not in required) + [text]
        else:
            place = "by name" if by_name else f"argument {position}"
            optional.append(f"{text} = {parameter.default!r}  ({place})")
    result = ast.unparse(syntax.returns) + "  (async)" * isinstance(syntax, ast.AsyncFunctionDef)
    return f"python {path}({', '.join(required)}) -> {result}", optional


def command(path, subject):
    context = click.Context(subject)
    required, optional = [], []
    for parameter in subject.params:
        if isinstance(parameter, click.Argument):
            required.append(parameter.make_metavar(context))
            continue
        text = " ".join([*parameter.opts, *parameter.secondary_opts])
        if isinstance(parameter.type, click.Choice):
            text += f" {'|'.join(parameter.type.choices)}"
        elif not parameter.is_flag:
            text += " VALUE" + "..." * parameter.multiple
        if not parameter.is_flag and isinstance(parameter.default, str | int | float):
            text += f" = {parameter.default}"
        (required if parameter.required else optional).append(text)
    yield " ".join(["command", path, *required]), optional
    if isinstance(subject, click.Group):
        for name in subject.list_commands(context):
            yield from command(f"{path} {name}", subject.get_command(context, name))


def service_command(path, parser):
    required, optional, below = [], [], {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            below = action.choices
        elif not action.option_strings:
            required.append(f"[{action.metavar}]..." if action.nargs == "*" else action.metavar)
        elif action.dest != "help":
            text = " ".join(action.option_strings) + " VALUE" * (action.nargs != 0)
            text += "..." * isinstance(action, argparse._AppendAction)
            (required if action.required else optional).append(text)
    yield " ".join(["command", path, *required]), optional
    for name, subparser in below.items():
        yield from service_command(f"{path} {name}", subparser)


def shape_text(shape):
    match shape:
        case shapes.Metadata():
            return shape_text(shape.type)
        case shapes.StructType():
            return shape.cls.__name__
        case shapes.UnionType():
            return " | ".join(map(shape_text, shape.types))
        case shapes.LiteralType():
            return " | ".join(map(json.dumps, sorted(shape.values)))
        case shapes.ListType():
            return f"list[{shape_text(shape.item_type)}]"
        case shapes.TupleType():
            return f"[{', '.join(map(shape_text, shape.item_types))}]"
        case shapes.DictType():
            return f"dict[{shape_text(shape.key_type)}, {shape_text(shape.value_type)}]"
        case shapes.NoneType():
            return "null"
    return type(shape).__name__.removesuffix("Type").lower()


def fields_of(kind):
    return shapes.type_info(kind).fields


def field_text(field):
    return f"{field.encode_name}: {shape_text(field.type)}"


def inputs(kind, keeps_default=lambda field: True):
    """The required fields on one line, and a line for each of the others."""
    required, optional = [], []
    for field in fields_of(kind):
        text = field_text(field)
        if field.default is not msgspec.NODEFAULT and keeps_default(field):
            text += f" = {json.dumps(field.default)}"
        (required if field.required else optional).append(text)
    return ", ".join(required), optional


def settings(service, subject):
    """The numbers that tune a service may get better defaults."""
    required, optional = inputs(
        subject.Settings,
        lambda field: field.name == "port" or isinstance(field.default, str | bool),
    )
    return f"settings {service}, as {subject.PREFIX}* ({required})", optional


def routes():
    for path in listener.LIVE_PATH, listener.READY_PATH, listener.METRICS_PATH:
        yield f"route GET {path}", []
    for route in ROUTES:
        if route.name not in CONSOLE_ROUTES:
            # The one route that takes a dict fills in a Scenario from it and from the cluster.
            is_partial = route.arguments is dict
            kind = Scenario if is_partial else route.arguments
            required, optional = inputs(kind, lambda _, fixed=not is_partial: fixed)
            result = shape_text(shapes.type_info(typing.get_type_hints(route.call)["return"]))
            call = f"{route.method} {PREFIX}{route.name}({required})"
            yield f"route {call} -> {result}  ({route.role} key)", optional


def typed_reports():
    for found in pkgutil.iter_modules(
        raidpoly.protocol.reports.__path__, "raidpoly.protocol.reports."
    ):
        for kind in vars(importlib.import_module(found.name)).values():
            is_own = inspect.isclass(kind) and kind.__module__ == found.name
            if is_own and kind not in INTERNAL_REPORTS:
                yield f"json {kind.__name__}", [field_text(field) for field in fields_of(kind)]


def untyped_reports():
    with tempfile.TemporaryDirectory() as home:
        Home(home).save(Config())
        runner = CliRunner(env={"RAIDPOLY_HOME": home})
        for name, (arguments, text) in UNTYPED_REPORTS.items():
            words = f"{name} {arguments} --json".split()
            output = runner.invoke(cli.main, words, text, catch_exceptions=False).stdout
            yield f"json of raidpoly {name}", list(dict.fromkeys(key_paths(json.loads(output))))


def key_paths(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from key_paths(inner, f"{path}.{key}".removeprefix("."))
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        yield from key_paths(value[0], f"{path}[]")
    else:
        yield path


def render(surface):
    text, previous = PREFACE, None
    for heading, lines in surface.items():
        subject = heading.split()[0]
        text += "\n" * (subject != previous) + f"{heading}\n"
        text += "".join(f"    {line}\n" for line in lines)
        previous = subject
    return text


def facts(listing):
    """Each line, after its heading if it has one."""
    found, heading = set(), ""
    for line in listing.splitlines():
        if line.startswith(" "):
            found.add(f"{heading}: {line.strip()}")
        elif line and not line.startswith("#"):
            found.add(heading := line)
    return found


def main():
    current = render(describe())
    if lost := facts(LISTING.read_text("utf-8")) - facts(current):
        sys.exit("\n".join(["These are public, and were removed or changed:", *sorted(lost)]))
    LISTING.write_text(current, "utf-8")


if __name__ == "__main__":
    main()
