"""Options from a TOML file."""

from __future__ import annotations

import os
import re
import sys
import tomllib
from collections.abc import Mapping
from types import UnionType
from typing import Any, get_args, get_origin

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
}
_BACKSLASH = "Put a Windows path in single quotes, as 'C:\\data', or use forward slashes."


def read_config(path: str | os.PathLike[str], allowed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options in a TOML file, under the names that `allowed` gives them.

    Parameters
    ----------
    allowed
        The type of each option: bool, int, float, str or list (of texts, where one text will do),
        or one of them ``| None``. Dashes and underscores in names are alike.
        ``column`` may be a table or a list, and is returned as a list of ``NAME=THEIRS``.

    Raises
    ------
    InputError
        If the file is not TOML, or an option is unknown, repeated or of the wrong type.
    """
    with blame(os.fspath(path), events=False), open_file(os.fspath(path)) as source:
        text = Text.of(source)
        content = text.read(MAX_CONFIG_BYTES, "a configuration")
        names = {name.replace("-", "_"): name for name in allowed}
        options: dict[str, Any] = {}
        for key, value in _parse(content).items():
            name, where = names.get(key.replace("-", "_")), _where(content, key)
            if name is None:
                raise InputError(f"{where}unknown option {key[:60]!r}. {_hint(key, value, names)}")
            if name in options:
                raise InputError(f"{where}{key} is given twice, with - and with _. Keep one.")
            if name == "column" and isinstance(value, dict):
                value = [f"{k}={_checked(v, str, f'{where}column.{k}')}" for k, v in value.items()]
            options[name] = _checked(value, allowed[name], where + key, text.guessed)
        return options


def _parse(content: str) -> dict[str, Any]:
    # The parser's work grows with the square of a dotted key's length.
    if re.search(r"""(?m)^[ \t\[]*(?:[\w"' \t-]*+\.){100}""", content):
        raise InputError("a key has more than 100 parts. Write options as name = value.")
    try:
        return tomllib.loads(content)
    except RecursionError:
        raise InputError("its brackets are nested too deeply. Write name = value.") from None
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


def _hint(key: str, value: Any, names: dict[str, str]) -> str:
    if isinstance(value, dict) and any(inner.replace("-", "_") in names for inner in value):
        return "Options stand at the top of the file, under no [heading]."
    if guess := nearest(key, names):
        return f"Did you mean {guess}?"
    return f"The options are: {', '.join(sorted(names))}."


def _checked(value: Any, kind: Any, name: str, guessed_encoding: bool = False) -> Any:
    kind = get_args(kind)[0] if isinstance(kind, UnionType) else get_origin(kind) or kind
    if kind is float and type(value) is int and abs(value) <= sys.float_info.max:
        value = float(value)
    if kind is list and type(value) is str:
        value = [value]
    texts: list[Any] = value if type(value) is list else [value] * (type(value) is str)
    finite = type(value) is not float or abs(value) <= sys.float_info.max
    if type(value) is not kind or not finite or not all(type(text) is str for text in texts):
        raise InputError(f"{name} is {repr(value)[:60]}, but must be {_EXPECTED[kind]}.")
    for text in texts:
        if re.search(r"[\x00-\x1f]", text):
            raise InputError(f"{name} is {text[:60]!r}, with a control character. {_BACKSLASH}")
        if guessed_encoding and not text.isascii():
            raise InputError(
                f"{name} has letters outside ASCII, and the file does not say in which code "
                "page. Save it as UTF-8."
            )
    return value
