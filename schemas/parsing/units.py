"""Units of time and of sampling rate, as instruments and people spell them."""

from __future__ import annotations

import re

from .names import simple

NANOSECONDS = {"s": 1e9, "ms": 1e6, "us": 1e3, "ns": 1.0, "ps": 1e-3}
_PREFIXES = {"milli": "m", "micro": "u", "μ": "u", "mu": "u", "nano": "n", "pico": "p"}
_TIME = re.compile(r"(|m|u|n|p|milli|micro|μ|mu|nano|pico)(?:s|secs?|seconds?)")
#: Hz, S/s, Sa/s, SPS and samples/s, without their punctuation. Nothing is sampled in millihertz.
_RATE = re.compile(r"(|k|m|g)(?:hz|hertz|1s|(?:s|sa|samples?)(?:p|per)?(?:s|sec|second))")
_HERTZ = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_PERIOD_NAME = re.compile(r"(?:dt|period|sampl(?:e|ing)(?:period|interval))(?:in)?(.*)")
_RATE_NAME = re.compile(r"(?:fs|sampl(?:e|ing)(?:rate|frequency))(?:in)?(.*)")


def time_unit(text: str) -> str | None:
    """Return the key of `NANOSECONDS` for a unit such as ``μs`` or ``nanoseconds``."""
    found = _TIME.fullmatch(simple(text))
    return found and _PREFIXES.get(found[1], found[1]) + "s"


def names_a_period(name: str) -> bool:
    """Tell whether this names the time between samples, or their rate, perhaps with a unit."""
    if found := _PERIOD_NAME.fullmatch(simple(name)):
        return not found[1] or bool(time_unit(found[1]))
    found = _RATE_NAME.fullmatch(simple(name))
    return bool(found and (not found[1] or _RATE.fullmatch(found[1])))


def period_ns(name: str, value: float, units: str) -> float | None:
    """Return the period that a positive value of this name gives, or None for want of a unit.

    The unit ends the name or is given in `units`. A bare number counts only if it must be in
    seconds or hertz.
    """
    if found := _PERIOD_NAME.fullmatch(simple(name)):
        unit = time_unit(found[1] or units or "s" * (value < 1e-3))
        period = unit and value * NANOSECONDS[unit]
    else:
        spelled = _RATE_NAME.findall(simple(name))[0] or simple(units) or "hz" * (value >= 1e4)
        rate = _RATE.fullmatch(spelled)
        period = rate and 1e9 / (value * _HERTZ[rate[1]])
    return float(f"{period:.7g}") if period else None
