"""What the steps of `Calibrate` share: conditions and settings, fitted to the events."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..filtering.settings import Settings
from ..filtering.sums.cell_sums import CellSums
from ..schemas.conditions.context import context_columns
from ..schemas.conditions.table import Conditions
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import EventBatch, ReadOptions
from ..schemas.parsing.selection import parse_samples
from .bundle.share import FEW_ROWS, MOST_SHARE, row_count
from .bundle.worker import Task, run_here
from .procedures.calibration import Calibration
from .procedures.front_end import reading_options
from .procedures.one_pass import MOST_MISSED, learn_in_force
from .procedures.passes import Pass, Procedure, Result, drive
from .procedures.planning import open_conditions, with_noise_select
from .procedures.prepare import prepare
from .read import Form


@dataclass(frozen=True)
class Job:
    """Conditions and settings that have been through `open_conditions`."""

    conditions: Conditions
    settings: Settings

    @classmethod
    def of(cls, conditions: Conditions, settings: Settings) -> Job:
        conditions, settings, _ = open_conditions(conditions, settings, ReadOptions())
        return cls(conditions, settings)

    @property
    def options(self) -> ReadOptions:
        return reading_options(with_noise_select(ReadOptions(), self.settings), self.conditions)

    def prepared(self, forms: Collection[Form]) -> tuple[Conditions, Settings]:
        """Return conditions and settings for events of these forms, as the commands do."""
        if not forms:
            return prepare(self.conditions, self.settings)
        kinds = sorted({f"{', '.join(f.key_columns)} and {f.n_samples} samples" for f in forms})
        if kinds[1:]:
            raise InputError(
                f"Some of the events have {kinds[0]}, and others {kinds[1]}. Give each kind a "
                "Calibrate of its own."
            )
        form = min(forms, key=str)
        conditions = self.conditions.for_job(parse_samples(form.samples) if form.samples else None)
        lengths = form.n_samples, form.record_length
        return prepare(conditions, self.settings, *lengths, form.key_columns)

    def finished(self, result: Calibration, forms: Collection[Form]) -> Calibration:
        """Add what a command adds as it writes a result: the warnings of reading, and `samples`."""
        constants, ordered = result.constants, sorted(forms, key=str)
        samples = next((form.samples for form in ordered if form.samples), None)
        for name, column in context_columns({"samples": samples}, len(constants)).items():
            others = constants.drop_columns([name] if name in constants.column_names else [])
            constants = others.append_column(name, column)
        heard = [*self.prepared(forms)[0].warnings, *(w for f in ordered for w in f.warnings)]
        warnings = list(dict.fromkeys([*heard, *result.warnings]))
        return replace(result, constants=constants, warnings=warnings)


def drive_here(
    procedure: Procedure[Result], elements: Sequence[Any], options: ReadOptions, threads: int = 1
) -> tuple[Result, int]:
    """Run a whole procedure on this worker. Return its result and its passes over all elements."""
    passes = 0

    def make(step: Pass) -> CellSums:
        nonlocal passes
        passes += not step.share
        sums = run_here(Task(step), elements, options, threads)
        if sums.failures:
            raise BadFileError(*min(sums.failures.items()))
        return sums

    return drive(procedure, make), passes


@dataclass(frozen=True)
class _ToCome:
    """Stands for the rows of a stream that are not there yet."""

    rows: int
    path: str = ""

    def batches(self, options: ReadOptions) -> Iterator[EventBatch]:
        return iter(())


def cold_start(
    conditions: Conditions,
    settings: Settings,
    elements: Sequence[Any],
    options: ReadOptions,
    threads: int = 1,
) -> CellSums:
    """Learn the constants in force for a stream that begins with these elements.

    A first share is a small part of its input. Where that leaves cells without constants, a batch
    job reads its input again. A stream cannot, so it lets the share grow to all that it has.
    """

    def learn(given: Sequence[Any]) -> tuple[CellSums, int]:
        found, _ = drive_here(learn_in_force(conditions, settings), given, options, threads)
        return found, int(np.count_nonzero(found.arrays.get("weight", ())))

    (found, known), rows = learn(elements), sum(map(row_count, elements))
    if rows <= FEW_ROWS or known >= (1 - MOST_MISSED) * max(len(conditions), len(found)):
        return found
    again, more = learn([*elements, _ToCome(int(rows / MOST_SHARE) - rows)])
    return again if known < (1 - MOST_MISSED) * more else found
