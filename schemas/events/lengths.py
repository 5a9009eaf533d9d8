"""Which length of record counts, where the files hold several, and whether it can be used."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

from ..errors import InputError
from ..limits import (
    MAX_EVENT_VALUES,
    MAX_RECORD_LENGTH,
    MAX_SAMPLES,
    MAX_WHOLE_SAMPLES,
    MIN_SAMPLES,
)
from ..parsing.selection import format_samples, selected
from .batch import ReadOptions


def check_record_length(length: float, *, nested: bool = False) -> None:
    """Refuse records that are too long; or, if `nested`, rows of records that are."""
    if length > (limit := MAX_EVENT_VALUES if nested else MAX_RECORD_LENGTH):
        raise InputError(
            f"its rows have {length:,.0f} samples, past the limit of {limit:,}. Write one row for "
            "each pulse of each cell."
        )


def _asked_for(options: ReadOptions) -> int | None:
    """Return how many samples ``--samples`` should leave of a record, if the options say."""
    return options.front_end.n_in if options.front_end else options.n_samples


def _is_too_short(length: int, options: ReadOptions) -> bool:
    """Tell whether such a record lacks samples that the conditions or ``--samples`` name."""
    start, stop, _ = options.samples or (None, None, None)
    closed = (start or 0) < 0 if stop is None else ((start or 0) < 0) == (stop < 0)
    named = len(selected(options.samples, MAX_RECORD_LENGTH)) if closed else 0
    return len(selected(options.samples, length)) < (_asked_for(options) or max(named, MIN_SAMPLES))


def shortest_usable(options: ReadOptions) -> int | None:
    """Return the length from which on any record will do, or None if only `record_length` does.

    ``--samples 2:9`` names the same samples in every record of 9 or more, but ``2:`` does not.
    """
    start, stop, _ = options.samples or (None, None, None)
    from_the_start = (start or 0) >= 0 and stop is not None and stop > 0
    return stop if from_the_start and (stop or 0) <= (options.record_length or 0) else None


def is_usable(length: int, options: ReadOptions) -> bool:
    return length == options.record_length or length >= (shortest_usable(options) or math.inf)


def of_one_length(options: ReadOptions) -> ReadOptions:
    """Return options that keep the same samples, but only of records of `record_length`."""
    if not (options.samples and options.record_length and (stop := shortest_usable(options))):
        return options
    start, _, step = options.samples
    return replace(options, samples=(start, stop - options.record_length or None, step))


def only_short_records(lengths: Counter[int], options: ReadOptions) -> bool:
    """Tell whether these records are all too short, so that a format should look at more.

    Zero suppression stores a sample or two for most events, and whole records for few.
    """
    return all(_is_too_short(length, options) for length in lengths)


def commonest_length(lengths: Counter[int]) -> int | None:
    return max(lengths, key=lambda length: (lengths[length], length), default=None)


def chosen_length(lengths: Counter[int], options: ReadOptions) -> int | None:
    """Return the commonest length among those that give what was asked for, or else of all."""
    if options.record_length in lengths:
        return options.record_length
    fitting = {
        length: count
        for length, count in lengths.items()
        if not _is_too_short(length, options)
        and _asked_for(options) in (None, len(selected(options.samples, length)))
    }
    return commonest_length(Counter(fitting) or lengths)


def with_lengths(found: int | None, options: ReadOptions) -> ReadOptions:
    """Set `record_length` and `n_samples`, given the `chosen_length` of the data."""
    if found is not None:
        _values_kept(found, options)
    length = options.record_length or found
    if length is None:
        if (asked := _asked_for(options)) is None:
            if options.select:
                raise InputError(f"--select {options.select} chooses no record with samples.")
            raise InputError("every record is null or empty. Check the column of samples.")
        # No row is usable, so any length that gives that many samples will do.
        lengths = range(MIN_SAMPLES, MAX_RECORD_LENGTH)
        length = next((n for n in lengths if len(selected(options.samples, n)) == asked), 0)
    return replace(options, n_samples=_values_kept(length, options), record_length=length)


def _values_kept(length: int, options: ReadOptions) -> int:
    """Return N for records of this length, checked against the limits and the conditions."""
    check_record_length(length)
    n, asked = len(selected(options.samples, length)), _asked_for(options)
    found = f"the records have {length} samples"
    if options.samples:
        found += f", of which --samples {format_samples(options.samples)} keeps {n}"
    if asked is not None and n != asked:
        whose = "constants were made from records of" if options.front_end else "conditions are for"
        raise InputError(
            f"{found}, but the {whose} {asked}. Choose the samples that go together with "
            f"--samples START:STOP, such as --samples 0:{min(asked, length)}."
        )
    most = MAX_WHOLE_SAMPLES if options.whole or options.front_end else MAX_SAMPLES
    if not MIN_SAMPLES <= n <= most:
        raise InputError(
            f"{found}, but ofcal needs {MIN_SAMPLES} to {most:,}. Choose those that cover the "
            "pulse with --samples START:STOP[:STEP]."
        )
    return options.front_end.n_samples if options.front_end else n
