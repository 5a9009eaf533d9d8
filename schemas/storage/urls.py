"""Local paths and URLs, and the Arrow file system behind each."""

from __future__ import annotations

import functools
import os
import re
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from ..errors import InputError

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://(.*)", re.DOTALL)
_USER = re.compile(r"(?<=://)(?:[^/\s:@]*:\S*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s=/]+=\S*")
_BUCKETS = {"s3": "s3", "s3a": "s3", "gs": "gs", "gcs": "gs"}
_XROOTD = ("root", "roots", "xroot", "xroots")


def redact(url: str) -> str:
    """Return a URL, or a message that quotes URLs, without user, password and query."""
    return _QUERY.sub(r"\1", _USER.sub("", url))


def is_local(url: str) -> bool:
    """Tell whether this is a plain path or a ``file://`` URL."""
    match = _URL.match(os.fspath(url))
    return match is None or match[1].lower() == "file"


def absolute(url: str) -> str:
    """Return a local path or ``file://`` URL as an absolute path, and any other URL as it is."""
    url = os.fspath(url)
    match = _URL.match(url)
    if match and match[1].lower() != "file":
        return f"{match[1].lower()}://{match[2].rstrip('/')}"
    if match:
        url = unquote(match[2].removeprefix("localhost"))
    path = Path(os.path.expanduser(url)).absolute()  # noqa: PTH111 (Path's raises on "~name")
    # Dropping ".." by text alone would go wrong after a symbolic link.
    return os.path.realpath(path) if ".." in path.parts else str(path)


def join(url: str, *names: str) -> str:
    """Return the path or URL of something inside a folder."""
    return "/".join([os.fspath(url).rstrip("/"), *(name.strip("/") for name in names)])


def filesystem(url: str) -> tuple[pafs.FileSystem, str]:
    """Return the file system of a path or URL, and the path inside it.

    Object stores take their endpoint and credentials from their standard environment variables.
    Nothing after the bucket or host is percent-decoded: it is the name as a listing shows it.
    """
    url = absolute(url)
    match = _URL.match(url)
    if match is None:
        return pafs.LocalFileSystem(), url
    scheme, rest = match.groups()
    host, _, path = rest.partition("/")
    if scheme in _BUCKETS and redact(url) != url and (":" in host or "@" in host):
        raise InputError(
            f"{redact(url)}: credentials in a URL would end up in logs and manifests. Put them in "
            "the environment instead, as AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY for S3."
        )
    try:
        if scheme in _BUCKETS:
            settings = tuple(item for item in os.environ.items() if item[0].startswith("AWS_"))
            return _arrow(_BUCKETS[scheme], host, settings, os.getpid()), rest
        if scheme in ("hdfs", "viewfs"):
            return _arrow(scheme, host, (), os.getpid()), f"/{path}"
        if scheme in _XROOTD:
            path, _, query = path.partition("?")
            if "/" in query:  # A name has been joined to a folder's URL.
                raise InputError(
                    f"{redact(url)}: a URL with a query can only name one input file. Put a token "
                    "in the environment instead, as BEARER_TOKEN_FILE."
                )
            return _xrootd(f"{scheme}://{host}", query, os.getpid()), f"/{path.lstrip('/')}"
        import fsspec  # It keeps its own cache of file systems.

        system, path = fsspec.core.url_to_fs(url)
        return pafs.PyFileSystem(pafs.FSSpecHandler(system)), path
    except (ImportError, OSError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"{redact(url)}: cannot use the {scheme}:// file system ({redact(str(error))}). Local "
            "paths, s3://, gs:// and hdfs:// are built in; others need fsspec and its plug-in."
        ) from None


@functools.lru_cache(maxsize=64)
def _arrow(scheme: str, host: str, settings: tuple, process: int) -> pafs.FileSystem:
    """Connect once for each bucket, environment and process (clients do not survive a fork)."""
    aws = dict(settings)
    endpoint = aws.get("AWS_ENDPOINT_URL_S3") or aws.get("AWS_ENDPOINT_URL")
    region = aws.get("AWS_REGION") or aws.get("AWS_DEFAULT_REGION")
    if scheme == "s3" and (endpoint or region):
        # Left to itself, Arrow asks Amazon for the bucket's region even with another endpoint.
        return pafs.S3FileSystem(  # pyright: ignore[reportPrivateImportUsage]
            endpoint_override=endpoint, region=region or "us-east-1"
        )
    return pafs.FileSystem.from_uri(f"{scheme}://{host}/")[0]


@functools.lru_cache(maxsize=64)
def _xrootd(server: str, query: str, process: int) -> pafs.FileSystem:
    try:
        from .xrootd import XRootD
    except ModuleNotFoundError:
        raise InputError(
            f"{redact(server)} needs XRootD's client: pip install 'ofcal[xrootd]', on every "
            "worker too."
        ) from None
    return pafs.PyFileSystem(XRootD(server, query))


def open_file(url: str) -> pa.NativeFile:
    """Open a file for reading at any position."""
    if is_local(url):
        return pa.OSFile(os.fsencode(absolute(url)))
    system, path = filesystem(url)
    return system.open_input_file(path)
