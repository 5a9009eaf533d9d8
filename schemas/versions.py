"""The version of the formats that ofcal writes."""

from .errors import InputError

#: Each version adds columns without which an older reader would apply the constants wrongly.
#: Whatever an earlier version holds keeps its meaning.
FORMAT_VERSION = 3
#: The key of the version in a Parquet file's schema metadata.
VERSION_KEY = "ofcal.format_version"


def check_version(found: object, path: object) -> None:
    """Refuse a file in a newer format than this release knows.

    Parameters
    ----------
    found
        The version that the file records, as a number, text or bytes; None if it has none.
    path
        The file, for the message.
    """
    if found is None:
        return
    text = found.decode(errors="replace") if isinstance(found, bytes) else str(found)
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) > 0):
        raise InputError(
            f"{path}: its format version is {text[:40]!r}, which is not a version number. "
            "The file is damaged or was edited: write it again."
        )
    if int(text) > FORMAT_VERSION:
        raise InputError(
            f"{path}: written in format version {text} by a newer ofcal; this one reads up to "
            f"version {FORMAT_VERSION}. Upgrade ofcal."
        )
