"""Numbers with units, as options."""

import math
import re
from collections.abc import Mapping

import click


class Quantity(click.ParamType[float]):
    def __init__(
        self, name: str, units: Mapping[str, float], low: float, high: float, example: str
    ) -> None:
        self.name = name
        self._units = units
        self._range = low, high
        self._example = example

    def convert(
        self, value: object, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        match = re.fullmatch(r"([0-9.]+(?:e[-+]?[0-9]+)?) ?(\S*)", str(value).strip().lower())
        try:
            number = float(match[1]) * self._units[match[2]] if match else math.nan
        except (ValueError, KeyError):
            number = math.nan
        if not self._range[0] <= number <= self._range[1]:
            self.fail(f"{value!r} is not a usable {self.name}. Write it like {self._example}.")
        return number


_BYTES = {"": 1.0, "b": 1.0} | {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("kmgtp", 1)
    for suffix, base in [("", 1000), ("b", 1000), ("ib", 1024)]
}
_SECONDS = {"s": 1.0, "h": 3600.0, "": 86400.0, "d": 86400.0, "w": 604800.0, "y": 31557600.0}

SIZE = Quantity("size", _BYTES, 1e3, 1e18, "8TB or 500GiB")
QUOTA = Quantity("quota", _BYTES, 0, 1e18, "500GiB, or off")
SPEED = Quantity("speed", _BYTES | {f"{u}/s": n for u, n in _BYTES.items()}, 1e3, 1e15, "100MB/s")
SHARE = Quantity("rate", {"": 1.0, "%": 0.01}, 1e-9, 1, "2% or 0.02")
BIT_RATE = Quantity("rate", {"": 1.0}, 0, 1e-3, "1e-14")
PERIOD = Quantity("period", _SECONDS, 1, 1e10, "30d or 12h")
DURATION = Quantity("duration", {"": 1.0, "s": 1.0, "m": 60.0, "h": 3600.0}, 1, 86400, "30")
