"""Find the real cause of a failed Beam job under the layers that runners wrap around it."""

import re

from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.storage.hosts import HostError

_STEP = re.compile(r" \[while running '.*?'\]", re.DOTALL)
_TRACEBACK = "Traceback (most recent call last):"
_RAISED = re.compile(r"^(?:\w+\.)*(?P<type>\w+): (?P<message>.*)", re.DOTALL | re.MULTILINE)
_JAVA_FRAME = re.compile(r"\n\s*(?:at [\w.$/<>]+\(|\.\.\. \d+ more|Driver stacktrace)")
_JAVA_CLASS = re.compile(r"^(?:(?:[a-z]\w*\.)+[A-Z][\w$]*: )+")
_LONGEST = 600


def from_exception(error: Exception) -> BaseException:
    """Return the error to show for an exception that a pipeline raised in this process."""
    chain: list[BaseException] = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        chain.append(cause)
    for link in reversed(chain):
        if isinstance(link, KeyboardInterrupt | SystemExit | MemoryError):
            return link
    for link in chain:
        # Beam raises a copy with the step's name appended, and keeps the original as its context.
        if isinstance(link, OfcalError) and not _STEP.search(str(link)):
            return link
    if _TRACEBACK in str(error):
        return from_report(str(error))
    return _rebuild(type(error).__name__, _STEP.sub("", str(error)))


def from_report(report: str) -> OfcalError:
    """Return the error to show for the text in which a job server reports a failure.

    The text is a Java stack trace, which holds a Python traceback if a worker raised.
    """
    if _TRACEBACK in report:
        last = _JAVA_FRAME.split(report.rsplit(_TRACEBACK, 1)[1])[0]
        if raised := _RAISED.search(last):
            return _rebuild(raised["type"], _STEP.sub("", raised["message"]).strip())
    root = _JAVA_FRAME.split(report.rsplit("Caused by: ", 1)[-1])[0].strip()
    return OfcalError(f"the job failed: {_shorten(_JAVA_CLASS.sub('', root) or root)}")


def _rebuild(type_name: str, message: str) -> OfcalError:
    if type_name == BadFileError.__name__ and ": " in message:
        return BadFileError(*message.split(": ", 1))
    if type_name == InputError.__name__:
        return InputError(message)
    if type_name == HostError.__name__:
        return HostError(message)
    if type_name == OfcalError.__name__:
        return OfcalError(message)
    return OfcalError(f"a worker failed with {type_name}: {_shorten(message)}")


def _shorten(text: str) -> str:
    return text if len(text) <= _LONGEST else text[:_LONGEST] + "…"
