"""TTrees and RNTuples as Arrow columns, through uproot."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import awkward as ak
import pyarrow as pa
import uproot
import uproot.compression
import uproot.source.cursor
import xxhash

from ..errors import InputError
from ..versions import VERSION_KEY, check_version
from .blame import damaged
from .names import listing, simple

Columns = Sequence[tuple[str, str]]
_OPTIONS: dict[str, Any] = {"array_cache": None, "object_cache": None, "use_threads": False}


@contextlib.contextmanager
def uproot_errors() -> Iterator[None]:
    """uproot and its codecs answer a damaged file with almost any exception."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except NotImplementedError as error:
        raise InputError(f"it uses a part of ROOT that uproot cannot read ({error}).") from None
    except Exception as error:
        raise InputError(damaged(error)) from None


def _verify(data: bytes, what: str) -> None:
    """Check a part of an RNTuple against the XXH3 hash in its last eight bytes."""
    if xxhash.xxh3_64_intdigest(memoryview(data)[:-8]) != int.from_bytes(data[-8:], "little"):
        raise ValueError(f"the checksum of {what} does not match")


class Tree:
    """A TTree or an RNTuple. `columns` maps dotted names to the branches that hold values."""

    def __init__(self, name: str, tree: Any, source: pa.NativeFile) -> None:
        self._source, self._verified = source, set[int]()
        self.name = name
        self.tree = tree
        self.entries = int(tree.num_entries)
        self.is_ttree = isinstance(tree, uproot.TTree)
        self.columns: dict[str, Any] = {}
        if self.is_ttree:
            for key, branch in tree.iteritems(recursive=True, full_paths=False):
                if not branch.branches:
                    self.columns.setdefault(key, branch)
        else:
            self._verify_page_lists()
            keys = tree.keys()
            parents = {key.rpartition(".")[0] for key in keys}
            self.columns = {key: tree[key] for key in keys if key not in parents}

    def read(self, name: str, start: int, stop: int) -> pa.Array:
        """Return some entries of a column."""
        with uproot_errors():
            if not self.is_ttree:
                self._verify_pages(start, stop)
            values = self.columns[name].array(entry_start=start, entry_stop=stop)
            while len(values.fields) == 1:  # A member of a record comes wrapped in the record.
                values = values[values.fields[0]]
            array = ak.to_arrow(values, extensionarray=False)
        if len(array) != stop - start:
            raise InputError(damaged(ValueError(f"{name} has fewer entries than its tree")))
        return array

    def _verify_page_lists(self) -> None:
        """uproot verifies an RNTuple's header and footer, but not the lists of its pages."""
        for group in self.tree.footer.cluster_group_records:
            link = group.page_list_link
            stored, size = link.locator.num_bytes, link.env_uncomp_size
            chunk = self.tree.file.source.chunk(link.locator.offset, link.locator.offset + stored)
            if stored < size:
                cursor = uproot.source.cursor.Cursor(link.locator.offset)
                chunk = uproot.compression.decompress(chunk, cursor, {}, stored, size)
            _verify(chunk.raw_data.tobytes(), "a list of pages")

    def _verify_pages(self, start: int, stop: int) -> None:
        """Nor does it verify the pages. Do so once for each cluster that has these entries."""
        for number, cluster in enumerate(self.tree.cluster_summaries):
            first = cluster.num_first_entry
            if number in self._verified or first >= stop or first + cluster.num_entries <= start:
                continue
            for column in self.tree.page_link_list[number]:
                for page in (page.locator for page in column.pages if page.has_checksum):
                    data = self._source.read_at(page.num_bytes + 8, page.offset)
                    _verify(data, f"the page at byte {page.offset:,}")
            self._verified.add(number)

    def edges(self, name: str) -> list[int]:
        """Return the entries at which a column's baskets or clusters begin, and the last."""
        with uproot_errors():
            if self.is_ttree:
                starts = self.columns[name].entry_offsets
            else:
                starts = [cluster.num_first_entry for cluster in self.tree.cluster_summaries]
        return sorted({0, self.entries, *(int(s) for s in starts if 0 < s < self.entries)})

    def values(self, name: str) -> int:
        """Return at least how many numbers a column holds, from the metadata alone."""
        with uproot_errors():
            if self.is_ttree:
                return int(self.columns[name].uncompressed_bytes) // 8
        return self.entries


def trees(source: pa.NativeFile, columns: Columns) -> list[Tree]:
    """Return the trees of a file; only those chosen with ``--column tree=``, if it has them."""
    with uproot_errors():
        file: Any = uproot.open(source, **_OPTIONS)
        if source.size() < file.file.fEND:
            raise EOFError(f"{source.size():,} of {file.file.fEND:,} bytes are there")
        classes = file.classnames(cycle=False)
        for key, kind in classes.items():
            if kind == "TObjString" and simple(key) == simple(VERSION_KEY):
                check_version(str(file[key]), key)
        names = [key for key, kind in classes.items() if re.search("TTree|TNtuple|RNTuple", kind)]
        if not names and any(kind.startswith("TH") for kind in classes.values()):
            raise InputError(
                f"it holds histograms ({listing(list(classes), 4)}) but no TTree or RNTuple, and "
                "so no waveforms. Name the file that has the events."
            )
        if not names:
            raise InputError(
                f"it holds no TTree or RNTuple, only: {listing(list(classes))}. If its writer "
                "did not close it, recover it with ROOT first."
            )
        chosen = [name for name in names if ("tree", name) in columns]
        return [Tree(name, file[name], source) for name in chosen or names]
