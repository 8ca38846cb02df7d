"""Polynomial expressions as trees. The text never reaches Python's own parser."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any, NoReturn, TypeAlias

from raidpoly.algebra import AlgebraError
from raidpoly.cli.algebra import variables

MAX_LENGTH = 20_000
MAX_DEPTH = 50
MAX_VARIABLES = 200
MAX_EXPONENT_DIGITS = 200

_TOKEN = re.compile(r"[0-9]+\.?[0-9]*|\.[0-9]+|[^\W\d]\w*|\*\*|\S")
_SYMBOLS = str.maketrans("−–‐‑·×⋅∗∙÷∕", "----*****//")
_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_SUPERSCRIPTS = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")


@dataclass(frozen=True)
class Sum:
    added: tuple["Node", ...]
    subtracted: tuple["Node", ...]


@dataclass(frozen=True)
class Product:
    """The divisors hold no variables."""

    factors: tuple["Node", ...]
    divisors: tuple["Node", ...]


@dataclass(frozen=True)
class Power:
    base: "Node"
    exponent: int


Node: TypeAlias = int | str | Sum | Product | Power


@dataclass(frozen=True)
class Expression:
    tree: Node
    variables: tuple[str, ...]

    def minus(self, other: "Expression") -> "Expression":
        names = _in_order({*self.variables, *other.variables})
        return Expression(Sum((self.tree,), (other.tree,)), names)


@dataclass(frozen=True)
class Ring:
    """Where a tree is evaluated. Its values bring their own +, − and ×."""

    constant: Callable[[int], Any]
    power: Callable[[Any, int], Any]
    divide: Callable[[Any, Any], Any]

    def evaluate(self, node: Node, values: Mapping[str, Any]) -> Any:
        if isinstance(node, int):
            return self.constant(node)
        if isinstance(node, str):
            return values[node]
        if isinstance(node, Power):
            base = self.evaluate(node.base, values)
            # A zeroth power keeps its base, so that the base is still checked and measured.
            if not node.exponent:
                return base - base + self.constant(1)
            return self.power(base, node.exponent)
        if isinstance(node, Sum):
            total = self.constant(0)
            for term in node.added:
                total = total + self.evaluate(term, values)
            for term in node.subtracted:
                total = total - self.evaluate(term, values)
            return total
        product = self.constant(1)
        for factor in node.factors:
            product = product * self.evaluate(factor, values)
        for divisor in node.divisors:
            product = self.divide(product, self.evaluate(divisor, values))
        return product


def names_in(*texts: str) -> set[str]:
    """As they are written, before any is read as a product."""
    tokens = (token for text in texts for token in _TOKEN.findall(_plain(text)))
    return set(filter(str.isidentifier, tokens))


def is_raised(name: str, text: str) -> bool:
    """Whether an exponent follows the name directly."""
    tokens = _TOKEN.findall(_plain(text))
    return any(a == name and b in ("^", "**") for a, b in pairwise(tokens))


def _plain(text: str) -> str:
    if len(text) > MAX_LENGTH:
        raise AlgebraError(
            f"the expression is past the limit of {MAX_LENGTH} characters; shorten it"
        )
    text = re.sub("⁻?[⁰¹²³⁴-⁹]+", lambda m: f"^{m[0].translate(_SUPERSCRIPTS)} ", text)
    text = text.translate(_SUBSCRIPTS)
    characters = []
    for character in unicodedata.normalize("NFC", text):
        form, *_ = unicodedata.decomposition(character).partition(" ")
        plain = unicodedata.normalize("NFKC", character)
        # Italic and full-width letters are the plain ones, and a raised letter is an exponent.
        prefix = {"<font>": "", "<wide>": "", "<super>": "^", "<sub>": "_"}.get(form)
        characters.append(character if prefix is None else prefix + plain)
    return "".join(characters).translate(_SYMBOLS)


def parse(text: str, products: Collection[str] = ()) -> Expression:
    """Numbers, variables, + − × ÷, whole powers and brackets; `2x(x+1)` multiplies.

    The names in `products` are read letter by letter, so that `xy^2` is x·y².
    """
    parser = _Parser(_plain(text), products)
    tree = parser.sum()
    if parser.token:
        equation = "give the two sides as two arguments, without the ="
        parser.fail(equation if parser.token == "=" else "expected an operator")
    return Expression(tree, _in_order(set(parser.names)))


def _in_order(names: set[str]) -> tuple[str, ...]:
    if len(names) > MAX_VARIABLES:
        raise AlgebraError(
            f"{len(names)} variables are past the limit of {MAX_VARIABLES}; use fewer"
        )
    variables.require_distinct(names)
    # So that x2 comes before x10.
    return tuple(sorted(names, key=lambda name: (name.rstrip("0123456789"), len(name), name)))


def _tokens(text: str, products: Collection[str]) -> Iterator[tuple[str, int]]:
    """Each with its position."""
    for match in _TOKEN.finditer(text):
        position = match.start()
        for token in variables.factors(match[0]) if match[0] in products else [match[0]]:
            yield token, position
            position += len(token)


class _Parser:
    def __init__(self, text: str, products: Collection[str]) -> None:
        self.names: list[str] = []
        self._text = text
        self._tokens = _tokens(text, products)
        self._depth = 0
        self.token, self._position = "", 0
        self._advance()

    def _advance(self) -> str:
        taken = self.token
        self.token, self._position = next(self._tokens, ("", len(self._text)))
        return taken

    def fail(self, problem: str) -> NoReturn:
        before = self._text[max(self._position - 20, 0) : self._position].strip()
        place = f"at {self.token[:20]!r}" if self.token else "at the end"
        place += f", after {before!r}" if before else ""
        raise AlgebraError(f"cannot read the expression {place}: {problem}")

    def sum(self) -> Node:
        terms: dict[str, list[Node]] = {"+": [self._product()], "-": []}
        while self.token in terms:
            terms[self._advance()].append(self._product())
        return Sum(tuple(terms["+"]), tuple(terms["-"]))

    def _product(self) -> Node:
        factors, divisors = [self._signed()], []
        after_divisor = False
        while self.token in ("*", "/", "(") or self.token.isidentifier():
            operator = self._advance() if self.token in ("*", "/") else ""
            seen = len(self.names)
            if operator == "/":
                divisors.append(self._constant("a divisor"))
            else:
                factors.append(self._signed())
            # Only a number could be part of the divisor, so 1/2x has one reading and 6/2(3) two.
            if after_divisor and not operator and len(self.names) == seen:
                self.fail("a/b(c) could be (a/b)*c or a/(b*c); write it in one of those ways")
            after_divisor = operator == "/"
        return Product(tuple(factors), tuple(divisors))

    def _constant(self, role: str) -> Node:
        seen = len(self.names)
        node = self._signed()
        if len(self.names) > seen:
            self.fail(f"{role} must be a number in a polynomial, and this one holds a variable")
        return node

    def _signed(self) -> Node:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            self.fail(f"nesting is limited to {MAX_DEPTH} levels; use fewer brackets")
        node: Node
        if self.token in ("+", "-"):
            node = Sum((), (self._signed(),)) if self._advance() == "-" else self._signed()
        else:
            node = self._atom()
            if self.token in ("^", "**"):
                self._advance()
                node = Power(node, self._exponent(self._constant("an exponent")))
        self._depth -= 1
        return node

    def _exponent(self, node: Node) -> int:
        too_large = f"exponents are limited to 10^{MAX_EXPONENT_DIGITS}; use a smaller one"

        def power(base: Fraction, exponent: int) -> Fraction:
            height = max(abs(base.numerator), base.denominator)
            if (height.bit_length() - 1) * exponent > 4 * MAX_EXPONENT_DIGITS:
                self.fail(too_large)
            # Only 0 and ±1 get here with a huge exponent, and for them its parity is enough.
            return base ** (exponent if height > 1 else 2 - exponent % 2)

        try:
            value = Ring(Fraction, power, Fraction.__truediv__).evaluate(node, {})
        except ZeroDivisionError:
            self.fail("the exponent divides by zero")
        if value.denominator != 1 or value < 0:
            self.fail("an exponent in a polynomial must be a whole number of at least 0")
        if value > 10**MAX_EXPONENT_DIGITS:
            self.fail(too_large)
        return int(value)

    def _atom(self) -> Node:
        if self.token == "(":
            self._advance()
            node = self.sum()
            if self.token != ")":
                self.fail("expected an operator or ')'")
            self._advance()
            return node
        if self.token.isidentifier():
            self.names.append(name := self._advance())
            is_call = self.token == "(" and len(name) > 1 and name.isalpha()
            is_applied = self.token in ("(", "^") or self.token.isidentifier()
            if is_call or (is_applied and variables.is_function(name)):
                spelt = "*".join(variables.factors(name)) if variables.doubtful([name]) else name
                self.fail(f"there are no functions; write {spelt}* to multiply")
            return name
        if not re.match(r"\.?[0-9]", self.token):
            self.fail("expected a number, a variable or '('")
        if re.match(
            r"[eE][+-]?[0-9]|_[0-9]", rest := self._text[self._position + len(self.token) :]
        ) or (self.token == "0" and re.match("[xX][0-9a-fA-F]|[bo][0-9]", rest)):
            self.fail("write numbers in plain digits, or like 2*10^5")
        whole, _, part = self._advance().partition(".")
        if not part.strip("0"):
            return int(whole or 0)
        return Product((int(whole + part),), (10 ** len(part),))
