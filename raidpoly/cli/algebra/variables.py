"""Whether a name such as `xy` or `x1x2` is one variable or a product."""

import re
import string
from collections.abc import Collection

from raidpoly.algebra import AlgebraError

_FACTOR = re.compile(r"[^\W\d_](?:_?\d+|_[^\W\d_])?")
_FUNCTION = re.compile(
    r"(?:arc|a)?(?:sin|cos|tan|cot|sec|csc)h?|exp|ln|log\d*|sqrt\d*|abs|mod|gcd|floor|ceil"
)
_WORDS = ("pi", "mu", "nu", "xi")
_USUAL_LETTERS = set("abcdijkuvwxyz")
_LOOKALIKES = str.maketrans("аеорсухАВСХУ", "aeopcyxABCXY")


def is_function(name: str) -> bool:
    return bool(_FUNCTION.fullmatch(name))


def factors(name: str) -> list[str]:
    """The one-letter variables, each with its index, that the name would be the product of."""
    found = _FACTOR.findall(name)
    return found if "".join(found) == name and not is_function(name) else [name]


def products(names: Collection[str]) -> set[str]:
    """The names whose every factor is also used on its own."""
    return {n for n in names if len(parts := factors(n)) > 1 and all(p in names for p in parts)}


def doubtful(names: Collection[str]) -> list[str]:
    """The other names that read like products, as `ax` and `xyz` do and `rate` does not."""
    certain = products(names)
    return sorted(name for name in names if name not in certain and _is_doubtful(name, names))


def _is_doubtful(name: str, names: Collection[str]) -> bool:
    parts = factors(name)
    if len(parts) < 2 or name in _WORDS or re.search(r"_\D", name):
        return False
    if len(parts) == 2:
        is_differential = parts[0] in "dδΔ" and parts[0] not in names
        return not is_differential
    letters = "".join(part[0] for part in parts).lower()
    return (
        not set(letters) & set("aeiou")
        or set(letters) <= _USUAL_LETTERS
        or letters in string.ascii_lowercase
        or all(len(part) > 1 for part in parts)
        or sum(part not in names for part in parts) == 1
    )


def require_distinct(names: Collection[str]) -> None:
    """Two spellings of what a reader would take for one variable are refused."""
    seen: dict[str, str] = {}
    for name in sorted(names):
        look = re.sub(r"_(?=\d)", "", name).translate(_LOOKALIKES)
        if (other := seen.setdefault(look, name)) != name:
            raise AlgebraError(
                f"{other!a} and {name!a} would be two variables; spell them alike, or rename one"
            )


def ambiguity(name: str) -> AlgebraError:
    return AlgebraError(
        f"{name} could be one variable or a product, and the answer depends on which; write "
        f"{'*'.join(factors(name))} for the product, or give the variable a name such as {name}_"
    )


def remarks(names: Collection[str]) -> list[str]:
    """What the user should know about how these names are read."""
    found = [
        f"{name} is read as one variable; write {'*'.join(factors(name))} for the product."
        for name in doubtful(names)
    ]
    for name in sorted(products(names)):
        if len(parts := factors(name)) > 2 and parts != sorted(parts):
            found.append(f"{name} is read as {'*'.join(parts)}.")
    for name in sorted(names):
        # Copying text from a page often turns x² into x2.
        lowered = re.fullmatch(r"(\D)([2-9])", name)
        if lowered and lowered[1] in names and f"{lowered[1]}1" not in names:
            found.append(f"{name} is read as one variable; write {'^'.join(name)} for the power.")
    return found
