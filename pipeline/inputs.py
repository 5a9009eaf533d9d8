"""A job's input: from the user's words to pieces of work and conditions that fit them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pyarrow as pa

from ..filtering.settings import Settings
from ..schemas.conditions.table import Conditions, conditions_from_table, read_conditions
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import ReadOptions
from ..schemas.events.plan import Plan
from ..schemas.storage.listing import EventFile, list_files
from ..schemas.storage.urls import redact
from ..transforms.procedures.planning import open_conditions, plan_for
from ..transforms.procedures.prepare import prepare

Result = TypeVar("Result")


@dataclass(frozen=True)
class Inputs:
    """What to read, as the user gave it."""

    events: Sequence[str]
    conditions: Sequence[str] = ()
    options: ReadOptions = ReadOptions()  # noqa: RUF009 (frozen)
    skip_bad_files: bool = False
    phase: float | None = None
    #: The conditions that a calibration has set up itself, in place of files.
    own_conditions: pa.Table | None = None

    def read_conditions(self, *, need_noise: bool = True) -> Conditions:
        if self.own_conditions is not None:
            return conditions_from_table(self.own_conditions)
        return read_conditions(
            self.conditions,
            self.options.columns,
            self.options.samples,
            need_noise=need_noise,
            phase=self.phase,
        )

    def open(
        self, settings: Settings, need_noise: bool = True
    ) -> tuple[Inputs, Conditions, Settings]:
        """Read the conditions. If they are constants, take over the options they were made with."""
        read = self.read_conditions(need_noise=need_noise)
        conditions, settings, options = open_conditions(read, settings, self.options)
        return replace(self, options=options), conditions, settings

    def files(self) -> list[EventFile]:
        return list_files(self.events)

    def plan(self, files: Sequence[EventFile], conditions: Conditions | None) -> Plan:
        return plan_for(files, self.options, conditions, self.skip_bad_files)


def fitted_to(
    conditions: Conditions, settings: Settings, work: Plan
) -> tuple[Conditions, Settings]:
    """Return conditions and settings for the record length and the key that the events have."""
    lengths = work.options.n_samples, work.options.record_length
    return prepare(conditions, settings, *lengths, work.key_columns if work.pieces else None)


class DamagedFilesError(Exception):
    """Files that looked whole when planned turned out to be damaged, with a message for each."""

    def __init__(self, failures: dict[str, str]) -> None:
        super().__init__(failures)
        self.failures = failures


def without_damaged_files(
    job: Callable[[Plan], Result], work: Plan, skip_bad_files: bool
) -> tuple[Result, Plan]:
    """Run a job, starting afresh without any file that breaks off, so that none counts in part."""
    while True:
        try:
            return job(work), work
        except DamagedFilesError as error:
            path, message = min(error.failures.items())
            pieces = [piece for piece in work.pieces if piece.path not in error.failures]
            if not skip_bad_files or len(pieces) == len(work.pieces):
                raise BadFileError(redact(path), message) from None
            skipped = {redact(path): message for path, message in error.failures.items()}
            work = replace(work, pieces=pieces, skipped=work.skipped | skipped)


def reading_warnings(work: Plan) -> list[str]:
    """Return what the user should hear about the event files."""
    skipped = [f"Skipped {path}: {message}" for path, message in work.skipped.items()]
    if len(skipped) > 5:
        skipped[5:] = [f"Skipped {len(skipped) - 5:,} more files, which the manifest lists."]
    return [*work.warnings, *skipped]


def require_events(work: Plan, inputs: Inputs) -> None:
    if not work.pieces:
        raise InputError(
            " ".join(
                [
                    f"{', '.join(map(redact, inputs.events))}: no events to read.",
                    *reading_warnings(work),
                ]
            )
        )
