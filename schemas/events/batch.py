"""What the reading layer hands to the rest of ofcal, whatever the file format."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Protocol

import numpy as np

#: Why a row cannot be used. `EventBatch.fault` holds 1 + the index of the cause.
FAULTS = ("null_samples", "not_finite", "wrong_length")


class Reduction(Protocol):
    """Turns records of `n_in` samples into `n_samples` values. It must be picklable."""

    @property
    def n_in(self) -> int: ...

    @property
    def n_samples(self) -> int: ...

    def __call__(self, batch: EventBatch, /) -> EventBatch: ...


@dataclass(frozen=True)
class ReadOptions:
    """How to read event files.

    Attributes
    ----------
    samples
        The part of each record to use, as the (start, stop, step) of a Python slice.
    columns
        Pairs of (ofcal's name, the file's name).
    n_samples
        The length of a record once `samples` and `front_end` are applied. None
        takes it from the data.
    extras
        Which of ``run``, ``event_id`` and ``timestamp`` to read where a file has them.
    record_length
        The length of a record as stored; any other is ``wrong_length``. `plan` sets it.
    front_end
        What is applied to each batch as it is read, after `samples`.
    whole
        Whether records may be longer than the fit allows, for a look at them as they are.
    select, noise_select
        The text of the expressions that choose the events, and those that measure the noise.
        A row is read if either holds. Without `select`, every row is.
    """

    samples: tuple[int | None, int | None, int | None] | None = None
    columns: tuple[tuple[str, str], ...] = ()
    n_samples: int | None = None
    extras: tuple[str, ...] = ()
    record_length: int | None = None
    front_end: Reduction | None = None
    whole: bool = False
    select: str | None = None
    noise_select: str | None = None


@dataclass(frozen=True)
class EventBatch:
    """Some rows of events, as NumPy arrays that may be read-only views of Arrow memory.

    Attributes
    ----------
    cell, gain_phase
        The key of each row (see `keys`), int64 of shape (n,). `gain_phase` is None if all zero.
    samples
        ADC values, C-contiguous of shape (n, N): int16, uint16, int32, float32 or float64.
    fault
        None if every row is usable, else uint8 of shape (n,): 0, or 1 + an index into FAULTS.
        The samples of a faulty row are zero.
    no_key
        How many further rows were left out because their key is null or unusable.
    extras
        The columns asked for in `ReadOptions.extras` that the file has, as Arrow arrays of
        length n. ``timestamp`` is ``timestamp[ns, UTC]``.
    shift
        By how many whole samples a front end has moved each record, int32 of shape (n,).
    beyond_window
        Whether a record that a front end did not move swings far more outside its window than in
        it, bool of shape (n,).
    deselected
        How many further rows `ReadOptions.select` left out.
    is_noise
        Which rows `ReadOptions.noise_select` names, bool of shape (n,); None without it.
    """

    cell: np.ndarray
    gain_phase: np.ndarray | None
    samples: np.ndarray
    fault: np.ndarray | None = None
    no_key: int = 0
    extras: dict | None = None
    shift: np.ndarray | None = None
    deselected: int = 0
    is_noise: np.ndarray | None = None
    beyond_window: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.cell)

    def reading_counts(self) -> Counter[str]:
        """Return ``rows_read``, and how many of those rows are not in the batch, by cause."""
        counts = Counter(rows_read=len(self) + self.no_key + self.deselected, no_key=self.no_key)
        if self.deselected:
            counts["deselected"] = self.deselected
        return counts

    def take(self, rows: np.ndarray) -> EventBatch:
        """Return the rows with these indices, and no count of rows that were left out."""
        return EventBatch(
            self.cell.take(rows),
            None if self.gain_phase is None else self.gain_phase.take(rows),
            self.samples.take(rows, axis=0),
            None if self.fault is None else self.fault.take(rows),
            extras=self.extras and {name: col.take(rows) for name, col in self.extras.items()},
            shift=None if self.shift is None else self.shift.take(rows),
            beyond_window=None if self.beyond_window is None else self.beyond_window.take(rows),
            is_noise=None if self.is_noise is None else self.is_noise.take(rows),
        )
