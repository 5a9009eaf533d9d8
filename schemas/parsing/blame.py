"""Naming the file and the cause when reading fails."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator

import pyarrow as pa

from ..errors import BadFileError, InputError
from ..storage.urls import redact


@contextlib.contextmanager
def blame(path: str, *, events: bool = True) -> Iterator[None]:
    """Turn what goes wrong while reading a file into an error that names the file."""
    name = redact(path)
    try:
        yield
    except BadFileError:
        raise
    except InputError as error:
        message = str(error)
    except MemoryError:
        message = (
            "reading it needs more memory than there is. If it is not damaged, split it or "
            "write it with smaller row groups."
        )
    except (OSError, ValueError, OverflowError, EOFError, pa.ArrowException) as error:
        if isinstance(error, OSError) and error.errno:
            message = f"cannot be read: {os.strerror(error.errno)}. Check the name and permissions."
        else:
            message = damaged(error)
    else:
        return
    if events:
        raise BadFileError(name, message) from None
    raise InputError(f"{name}: {message}") from None


def damaged(error: BaseException) -> str:
    """Describe a library's complaint about a file."""
    lines = redact(str(error)).strip().splitlines() or [type(error).__name__]
    detail = "".join(c if c.isprintable() else "?" for c in lines[0][:200]).rstrip(".")
    return f"it is truncated or damaged ({detail}). Copy or write it again."
