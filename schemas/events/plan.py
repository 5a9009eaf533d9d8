"""Reading events: `plan` cuts files into pieces, and `read_range` turns one into batches."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain

import pyarrow as pa

from ..errors import BadFileError, InputError
from ..parsing.blame import blame
from ..parsing.names import listing
from ..storage.hosts import this_process, unseen
from ..storage.listing import EventFile
from ..storage.urls import is_local, open_file, redact
from .batch import EventBatch, ReadOptions
from .channels import merged_channels
from .copies import find_copies
from .decode import batch_rows, decode_at, record_lengths
from .growing import SHORTER, beginning
from .layout import Layout, layout_of
from .lengths import chosen_length, commonest_length, is_usable, with_lengths
from .sources import Appendable, FilePlan, FileRange, event_source, sniff

_CHANGED = "it has changed since the job began. Run again once it is complete."


@dataclass(frozen=True)
class Plan:
    """The work of reading some files.

    Attributes
    ----------
    pieces
        In the order of the files; none if every file is empty.
    options
        What to pass to `read_range`. `n_samples` and `record_length` are set if there are
        pieces, and `extras` holds only what every file has.
    key_columns
        ``cell_id``, then ``gain`` and ``phase`` if the files have them.
    extras
        Those of the extras asked for that every file has.
    skipped
        The path of each file passed over, with the reason.
    warnings
        What the user should hear of.
    period
        The time between the samples that are kept, in nanoseconds, if the files give one.
    one_channel
        The files whose name gives their cell, unless ``--column cell_id=`` says that this is meant.
    """

    pieces: list[FileRange]
    options: ReadOptions
    key_columns: tuple[str, ...]
    extras: tuple[str, ...]
    skipped: dict[str, str]
    warnings: list[str]
    period: float | None = None
    one_channel: tuple[str, ...] = ()

    @property
    def formats(self) -> tuple[str, ...]:
        """The names of the files' formats, each once."""
        return tuple(dict.fromkeys(piece.format for piece in self.pieces))


def plan(files: Sequence[EventFile], options: ReadOptions, *, skip_bad_files: bool = False) -> Plan:
    """Check the files' columns, find the common record length, and cut the files into pieces.

    Raises
    ------
    BadFileError
        If a file is truncated, foreign or lacks a column, unless `skip_bad_files` is set.
    InputError
        If the files disagree on the key, or the records do not give `options.n_samples`.
    """
    plans: dict[str, FilePlan] = {}
    skipped, warnings = {}, []

    def plan_file(file: EventFile, options: ReadOptions) -> list[FileRange]:
        try:
            with blame(file.path), open_file(file.path) as source:
                plans[file.path], pieces = _plan_file(source, file, options)
                return pieces
        except BadFileError as error:
            if not skip_bad_files:
                raise
            skipped[error.path] = error.message
            return []

    pieces = plan_file(files[0], options) if files else []
    # Knowing what length to expect spares the other files a look at their records.
    usual = chosen_length(plans[pieces[0].path].lengths, options) if pieces else None
    expecting = replace(options, record_length=options.record_length or usual)
    # With a remote store the time goes in waiting for it.
    with ThreadPoolExecutor(1 if all(is_local(file.path) for file in files) else 16) as pool:
        pieces += chain(*pool.map(lambda file: plan_file(file, expecting), files[1:]))
        copies = find_copies(
            {p.path: _identity(p, plans[p.path]) for p in pieces if not p.may_grow}, pool.map
        )
    skipped |= {
        redact(copy): f"it has the same content as {redact(original)}, and events count once."
        for copy, original in copies.items()
    }
    skipped = dict(sorted(skipped.items()))
    pieces = [piece for piece in pieces if piece.path not in copies]
    warnings += _told(files, {path: plans[path] for path in sorted(plans) if path not in copies})
    plans = {redact(piece.path): plans[piece.path] for piece in pieces}
    layouts = {path: found.layout for path, found in plans.items() if found.layout}
    if hollow := [redact(f.path) for f in files if not f.size and redact(f.path) not in skipped]:
        warnings.append(f"{_some(hollow)}: 0 bytes long, so read as holding no events.")
    if not layouts:
        return Plan([], options, ("cell_id",), (), skipped, warnings)

    key_columns = _same_key(layouts)
    named = ()
    if dict(options.columns).get("cell_id") != "":
        named = tuple(path for path, layout in layouts.items() if layout.one_channel is not None)
        warnings += [*merged_channels(named), *_unused_labels(layouts)]
    extras = _shared_extras(layouts, options, warnings)
    options = replace(_with_lengths(plans, options, warnings), extras=extras)
    mapped = frozenset().union(*(layout.mapped for layout in layouts.values()))
    for ours, theirs in options.columns:
        if theirs and ours not in mapped and ours in ("samples", "gain", "phase", *extras):
            warnings.append(f"--column {ours}={theirs}: the event files have no column {theirs}.")
    period = _period(plans, options)
    return Plan(pieces, options, key_columns, extras, skipped, warnings, period, named)


def _plan_file(
    source: pa.NativeFile, file: EventFile, options: ReadOptions
) -> tuple[FilePlan, list[FileRange]]:
    may_grow = file.span is not None
    if not (file.span if may_grow else source.size()):
        return FilePlan(), []
    name = sniff(beginning(source, file.size) if may_grow else source, file.path, options)
    reader = event_source(name)
    if file.span is None:
        found = reader.plan(source, file.path, options)
    elif isinstance(reader, Appendable):
        source = beginning(source, file.span.stop)
        found = reader.plan_from(source, file.path, options, file.span.start)
    else:
        raise InputError("it has changed its format since it was listed.")
    seen = source.size(), may_grow, this_process()
    return found, [FileRange(file.path, n, name, a, b, *seen) for a, b, n in found.ranges]


def whole_records(file: EventFile, options: ReadOptions) -> range | None:
    """Return the bytes that hold whole records, among the first `file.size` of a file.

    The result is None unless the file is of a kind that grows by appending. If the file has a
    `span`, its start is taken as a hint of where a record begins.

    Raises
    ------
    BadFileError
        As `plan` does. A file that is too short yet to tell its format by is among these.
    """
    with blame(file.path), open_file(file.path) as whole:
        if not (source := beginning(whole, file.size)).size():
            return range(0)
        reader = event_source(sniff(source, file.path, options))
        if not isinstance(reader, Appendable):
            return None
        known = 0 if file.span is None else file.span.start
        return reader.whole_records(source, file.path, options, known)


def _some(paths: list[str]) -> str:
    return paths[0] + (f" and {len(paths) - 1:,} more" if len(paths) > 1 else "")


def _identity(piece: FileRange, found: FilePlan) -> tuple:
    """Return what copies have in common. The same bytes under another key are other events."""
    assert found.layout is not None
    key = (found.layout.scalars.get(name, ("",))[0] for name in found.layout.key_columns)
    return piece.size, *map(found.layout.folders.get, key)


def _told(files: Sequence[EventFile], plans: dict[str, FilePlan]) -> list[str]:
    """Return what the listing and the formats have to say, once for all files that it concerns."""
    paths: dict[str, list[str]] = {}
    for path, found in plans.items():
        for warning in found.warnings:
            paths.setdefault(warning, []).append(redact(path))
    if repeats := sorted({redact(path) for file in files for path in file.repeated_in}):
        paths["not read, since CoMPASS saved the same events in a file that is."] = repeats
    return [f"{_some(them)}: {warning}" for warning, them in paths.items()]


def _unused_labels(layouts: dict[str, Layout]) -> list[str]:
    doubtful = {path: layout.one_channel for path, layout in layouts.items() if layout.one_channel}
    if not doubtful:
        return []
    return [
        f"{_some(list(doubtful))}: no column cell_id, so read as one channel. If one of "
        f"{listing(next(iter(doubtful.values())), 8)} tells channels apart, pass --column "
        "cell_id=NAME. If none does, --column cell_id= says so."
    ]


def _same_key(layouts: dict[str, Layout]) -> tuple[str, ...]:
    (first, layout), *others = layouts.items()
    for path, other in others:
        if other.key_columns != layout.key_columns:
            odd = min(set(other.key_columns) ^ set(layout.key_columns))
            raise InputError(
                f"{first} is keyed by {listing(layout.key_columns)}, but {path} by "
                f"{listing(other.key_columns)}. Add the column {odd} where it is missing, run "
                f"the two kinds of file apart, or ignore the column with --column {odd}="
            )
    return layout.key_columns


def _shared_extras(
    layouts: dict[str, Layout], options: ReadOptions, warnings: list[str]
) -> tuple[str, ...]:
    if unitless := [path for path, layout in layouts.items() if layout.unitless]:
        warnings.append(f"{_some(unitless)}: {layouts[unitless[0]].unitless}")
    shared = []
    for name in options.extras:
        without = [path for path, layout in layouts.items() if name not in layout.extras]
        if not without:
            shared.append(name)
        elif len(without) < len(layouts):
            warnings.append(f"{_some(without)}: no column {name}, so no file's {name} is used.")
    return tuple(shared)


def _period(plans: dict[str, FilePlan], options: ReadOptions) -> float | None:
    used = {p: f for p, f in plans.items() if any(is_usable(n, options) for n in f.lengths)}
    known = {path: found.period for path, found in used.items() if found.period}
    if not known:
        return None
    fast, slow = min(known, key=known.__getitem__), max(known, key=known.__getitem__)
    if known[slow] > 1.001 * known[fast]:
        raise InputError(
            f"{fast} has a sample every {known[fast]:g} ns, but {slow} every {known[slow]:g} ns. "
            "One shape cannot describe both. Run such files apart."
        )
    return known[fast] * ((options.samples and options.samples[2]) or 1)


def _with_lengths(
    plans: dict[str, FilePlan], options: ReadOptions, warnings: list[str]
) -> ReadOptions:
    length = chosen_length(sum((found.lengths for found in plans.values()), Counter()), options)
    try:
        options = with_lengths(length, options)
    except InputError as error:
        path = next(path for path, found in plans.items() if not length or length in found.lengths)
        raise InputError(f"{path}: {error}") from None
    usual = {path: commonest_length(found.lengths) for path, found in plans.items()}
    usable = sorted({n for found in plans.values() for n in found.lengths if is_usable(n, options)})
    if len(usable) > 1:
        warnings.append(
            f"Records of {usable[0]} to {usable[-1]} samples are used, with --samples counted "
            "from the start of each. Check that their pulses lie equally far from it."
        )
    for length in sorted({n for n in usual.values() if n and not is_usable(n, options)}):
        paths = [path for path in usual if usual[path] == length]
        mixed = any(options.record_length in plans[path].lengths for path in paths)
        warnings.append(
            f"{_some(paths)}: {'most' if mixed else 'the'} records have {length} samples where "
            f"the others have {options.record_length}, so they are left out as wrong_length."
            + ("" if mixed else " Run such files apart.")
        )
    return options


@contextmanager
def _opened(piece: FileRange) -> Iterator[pa.NativeFile]:
    elsewhere, is_open = piece.planned_by not in ("", this_process()), False
    with blame(piece.path):
        try:
            with open_file(piece.path) as source:
                size, is_open = source.size(), True
                if size < piece.size if piece.may_grow else piece.size not in (-1, size):
                    if elsewhere:
                        raise unseen(piece.path, f"it has {size:,} bytes, not {piece.size:,}")
                    raise InputError(SHORTER if piece.may_grow else _CHANGED)
                yield beginning(source, piece.size) if piece.may_grow else source
        except OSError as error:
            # Arrow reports damage as an OSError too, but the system gives its own a number.
            if elsewhere and (error.errno or not is_open):
                raise unseen(piece.path, error) from None
            raise


def read_range(piece: FileRange, options: ReadOptions) -> Iterator[EventBatch]:
    """Yield the events of a piece in batches of bounded size, using only the calling thread.

    `options` is `Plan.options`. Damage raises `BadFileError`, possibly after some batches.
    """
    with _opened(piece) as source:
        for batch in event_source(piece.format).read(source, piece, options):
            yield options.front_end(batch) if options.front_end else batch


def read_extras(piece: FileRange, options: ReadOptions) -> Iterator[Mapping[str, pa.Array]]:
    """Yield `options.extras` alone, without the samples where the format allows it.

    Rows without a key may be among them, and a row that is a whole event may stand once.
    """
    with _opened(piece) as source:
        reader = event_source(piece.format)
        if quickly := getattr(reader, "read_extras", None):
            yield from quickly(source, piece, options)
        else:
            yield from (batch.extras or {} for batch in reader.read(source, piece, options))


def from_arrow(data: pa.RecordBatch | pa.Table, options: ReadOptions) -> Iterator[EventBatch]:
    """Yield the events in Arrow data that has the columns of an event file.

    Set `options.n_samples`, and with `options.samples` also `options.record_length`, so that
    every batch of a stream is held to the same length. Otherwise it is chosen from this data.
    """
    if not data.num_rows:
        return
    try:
        layout = layout_of(data.schema, options)
        if layout.unitless:
            raise InputError(layout.unitless)
        batches = list(filter(len, data.to_batches() if isinstance(data, pa.Table) else [data]))
        if options.record_length is None:
            lengths: Counter[int] = Counter()
            # Where the options settle the length, a batch without such records is no mistake.
            if options.samples or not options.n_samples or layout.fixed_length is not None:
                lengths = sum(
                    (record_lengths(batch, layout, options) for batch in batches), lengths
                )
            options = with_lengths(chosen_length(lengths, options), options)
        row = 0
        for batch in batches:
            each = batch.nbytes / 2 / len(batch) if layout.nested else options.record_length
            step = batch_rows(each or 1)
            for start in range(0, len(batch), step):
                events = decode_at(row + start, batch.slice(start, step), layout, options)
                yield options.front_end(events) if options.front_end else events
            row += len(batch)
    except InputError as error:
        raise InputError(f"Arrow events: {error}") from None
