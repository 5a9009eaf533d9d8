"""Options from a TOML file."""

from __future__ import annotations

import contextlib
import math
import os
import re
import tomllib
import types
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ...schemas.errors import InputError
from ...schemas.limits import MAX_CONFIG_BYTES
from ...schemas.parsing.blame import blame
from ...schemas.parsing.encoding import Text
from ...schemas.parsing.names import nearest
from ...schemas.storage.urls import open_file

_EXPECTED = {
    bool: "true or false, without quotation marks",
    int: "a whole number, without quotation marks",
    float: "a finite number, without quotation marks",
    str: "text in quotation marks",
    list: 'a list of texts, such as ["a", "b"]',
    dict: "a table",
}
_BACKSLASH = "Put a Windows path in single quotes, as 'C:\\data', or use forward slashes."


def read_config(path: str | os.PathLike[str], allowed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in a TOML file, under the names that `allowed` gives them.

    Parameters
    ----------
    allowed
        The type of each option: bool, int, float, str, Path, list (of texts, where one text
        will do), dict, or a union of these. Dashes and underscores in names are alike.
        ``column`` may be a table or a list, and is returned as a list of ``NAME=THEIRS``.

    Raises
    ------
    InputError
        If the file is not TOML, or an option is unknown, repeated or of the wrong type.
    """
    path = os.fspath(path)
    with blame(path, events=False):
        with open_file(path) as source:
            text = Text.of(source)
            content = text.read(
                MAX_CONFIG_BYTES, "a configuration", "Check that it is the right file."
            )
        names = {name.replace("-", "_"): name for name in allowed}
        options: dict[str, Any] = {}
        for key, value in _parse(content).items():
            name = names.get(key.replace("-", "_"))
            where = _where(content, key)
            if name is None:
                raise InputError(
                    f"{where}unknown option {key[:60]!r}. {_advice(key, value, names)}"
                )
            if name in options:
                raise InputError(f"{where}{key} is given twice, with - and with _. Keep one.")
            if name == "column" and isinstance(value, dict):
                pairs = [(k, _convert(v, str, f"{where}column.{k}")) for k, v in value.items()]
                value = [f"{ours}={theirs}" for ours, theirs in pairs]
            options[name] = _convert(
                value, list if name == "column" else allowed[name], where + key
            )
            for item in value if isinstance(value, list) else [value]:
                _check_text(item, where + key, text.guessed)
        return options


def _parse(content: str) -> dict[str, Any]:
    # The parser's work grows with the square of a dotted key's length.
    if re.search(r"""(?m)^[ \t\[]*(?:[\w"' \t-]*+\.){100}""", content):
        raise InputError("a key has more than 100 parts. Write options as name = value.")
    try:
        return tomllib.loads(content)
    except RecursionError:
        raise InputError(
            "its brackets are nested too deeply. Write options as name = value."
        ) from None
    except ValueError as error:
        match = re.search(r"at line (\d+)", str(error))
        line = content.split("\n")[int(match[1]) - 1 if match else -1].strip()
        advice = 'Write name = value, with text in straight quotes ("time") and a decimal point.'
        raise InputError(
            f"not valid TOML: {str(error)[:200]}, in {line[:60]!r}. "
            + (_BACKSLASH if "\\" in line else advice)
        ) from None


def _where(content: str, key: str) -> str:
    match = re.search(rf"""(?m)^[ \t\["']*+{re.escape(key[:200])}["']?[ \t]*[=\].]""", content)
    return f"line {content.count(chr(10), 0, match.start()) + 1}: " if match else ""


def _advice(key: str, value: Any, names: dict[str, str]) -> str:
    if isinstance(value, dict) and any(inner.replace("-", "_") in names for inner in value):
        return "Options stand at the top of the file, under no [heading]."
    if guess := nearest(key, names):
        return f"Did you mean {guess}?"
    return f"The options are: {', '.join(sorted(names))}."


def _convert(value: Any, kind: Any, name: str) -> Any:
    union = typing.get_origin(kind) in (typing.Union, types.UnionType)
    kinds = [typing.get_origin(k) or k for k in (typing.get_args(kind) if union else [kind])]
    kinds = [{Path: str, tuple: list}.get(k, k) for k in kinds if k is not type(None)]
    if type(value) is int and int not in kinds and float in kinds:
        with contextlib.suppress(OverflowError):
            value = float(value)
    if type(value) is str and str not in kinds and list in kinds:
        value = [value]
    fits = type(value) in kinds
    if isinstance(value, float):
        fits = fits and math.isfinite(value)
    elif isinstance(value, list):
        fits = fits and all(isinstance(item, str) for item in value)
    if not fits:
        expected = ", or ".join(_EXPECTED.get(k) or str(k) for k in kinds)
        raise InputError(f"{name} is {repr(value)[:60]}, but must be {expected}.")
    return Path(value) if kind is Path and isinstance(value, str) else value


def _check_text(value: Any, name: str, guessed: bool) -> None:
    if isinstance(value, str) and re.search(r"[\x00-\x1f]", value):
        raise InputError(f"{name} is {value[:60]!r}, with a control character. {_BACKSLASH}")
    if isinstance(value, str) and guessed and not value.isascii():
        raise InputError(
            f"{name} has letters outside ASCII, and the file does not say in which code page. "
            "Save it as UTF-8."
        )
