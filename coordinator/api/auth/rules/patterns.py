"""Wildcards: `*` stands for any text, and `?` for any one character."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum

from coordinator.errors import RefusedError

Facts = Mapping[str, Sequence[str]]
"""What is known of a request, by condition key. The part before any slash is in lower case."""

VARIABLES = ("aws:username", "aws:userid")

_PIECE = re.compile(r"\$\{[^}]*\}?|\*+|\?|[^*?$]+|\$")


class MalformedPolicyError(RefusedError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The policy is not valid, and nothing was changed: {reason}.")


class _Wildcard(Enum):
    ANY = "*"
    ONE = "?"


@dataclass(frozen=True, slots=True)
class _Variable:
    name: str


@dataclass(frozen=True, slots=True)
class Pattern:
    pieces: tuple[str | _Wildcard | _Variable, ...]

    @classmethod
    def parse(cls, text: str, *, has_wildcards: bool = True) -> "Pattern":
        pieces: list[str | _Wildcard | _Variable] = []
        for piece in _PIECE.findall(text):
            if piece.startswith("${"):
                pieces.append(_parse_variable(piece))
            elif has_wildcards and piece[0] in "*?":
                pieces.append(_Wildcard(piece[0]))
            else:
                pieces.append(piece)
        return cls(tuple(pieces))

    @property
    def is_fixed(self) -> bool:
        return all(isinstance(piece, str) for piece in self.pieces)

    def matches(self, text: str, facts: Facts) -> bool:
        """What a variable stands for is never a wildcard, and one with no value matches nothing."""
        match self.pieces:
            case (str(whole),):
                return text == whole
            case (str(prefix), _Wildcard.ANY):
                return text.startswith(prefix)
        return bool(self._ends(text, facts)[-1] >> len(text))

    def matches_some_extension(self, prefix: str, facts: Facts) -> bool:
        """Whether it matches any text that begins with the prefix."""
        return any(ends >> len(prefix) for ends in self._ends(prefix, facts))

    def matches_every_extension(self, prefix: str, facts: Facts) -> bool:
        return self.pieces[-1:] == (_Wildcard.ANY,) and self.matches(prefix, facts)

    def _ends(self, text: str, facts: Facts) -> list[int]:
        """For each beginning of the pattern, as bits: the beginnings of the text that it matches.

        This is Baeza-Yates and Gonnet's shift-and, with the roles of text and pattern exchanged.
        Nothing is tried twice: each character of the pattern costs one operation on an integer.
        """
        places, everywhere = _places(text), (2 << len(text)) - 1
        ends = [1]
        for piece in self.pieces:
            if piece is _Wildcard.ANY:
                ends.append(-(ends[-1] & -ends[-1]) & everywhere)
            elif piece is _Wildcard.ONE:
                ends.append(ends[-1] << 1 & everywhere)
            elif isinstance(piece, _Variable) and not facts.get(piece.name):
                return [*ends, 0]
            else:
                for character in piece if isinstance(piece, str) else facts[piece.name][0]:
                    ends.append((ends[-1] & places.get(character, 0)) << 1)
            if not ends[-1]:
                break
        return ends


@functools.lru_cache(maxsize=4)
def _places(text: str) -> dict[str, int]:
    places: dict[str, int] = {}
    for at, character in enumerate(text):
        places[character] = places.get(character, 0) | 1 << at
    return places


def _parse_variable(piece: str) -> str | _Variable:
    name = piece[2:-1].lower() if piece.endswith("}") else ""
    if name in ("*", "?", "$"):
        return name
    if name not in VARIABLES:
        raise MalformedPolicyError(
            f"{piece[:60]!a} is not a variable. They are ${{aws:username}} and ${{aws:userid}}"
        )
    return _Variable(name)
