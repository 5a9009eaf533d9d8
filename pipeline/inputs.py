"""A job's input: from the user's words to pieces of work and conditions that fit them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from ..filtering.settings import Settings
from ..schemas.conditions.context import PREFIX, samples_of
from ..schemas.conditions.table import Conditions, read_conditions
from ..schemas.errors import BadFileError, InputError
from ..schemas.events.batch import ReadOptions
from ..schemas.events.plan import Plan, plan
from ..schemas.parsing.selection import format_samples, selected
from ..schemas.storage.listing import EventFile, list_files
from ..schemas.storage.urls import redact
from ..transforms.procedures.prepare import adopt_context, prepare

Result = TypeVar("Result")


@dataclass(frozen=True)
class Inputs:
    """What to read, as the user gave it."""

    events: Sequence[str]
    conditions: Sequence[str] = ()
    options: ReadOptions = ReadOptions()  # noqa: RUF009 (frozen)
    skip_bad_files: bool = False

    def read_conditions(self, *, need_shape: bool = True, need_noise: bool = True) -> Conditions:
        columns, samples = self.options.columns, self.options.samples
        needs = {"need_shape": need_shape, "need_noise": need_noise}
        return read_conditions(self.conditions, columns, samples, **needs)

    def open(self, settings: Settings, **needs: bool) -> tuple[Inputs, Conditions, Settings]:
        """Read the conditions. If they are constants, take over the options they were made with."""
        needs = {"need_shape": not settings.flat} | needs
        inputs, conditions = self, self.read_conditions(**needs)
        stored, chosen = samples_of(conditions), self.options.samples
        if stored and not chosen:
            inputs = replace(self, options=replace(self.options, samples=stored))
            conditions = inputs.read_conditions(**needs)
        elif stored and chosen and stored != chosen:
            warning = (
                f"{conditions.name} was made with --samples {format_samples(stored)}, but is "
                f"applied with {format_samples(chosen)}. Leave the option out unless you mean this."
            )
            conditions = replace(conditions, warnings=[*conditions.warnings, warning])
        return inputs, *adopt_context(conditions, settings)

    def files(self) -> list[EventFile]:
        return list_files(self.events)

    def plan(self, files: Sequence[EventFile], conditions: Conditions | None) -> Plan:
        options = replace(self.options, n_samples=conditions.n_samples if conditions else None)
        stored = samples_of(conditions) if conditions else None
        try:
            work = plan(files, options, skip_bad_files=self.skip_bad_files)
        except InputError as error:
            if stored is None or stored != options.samples:
                raise
            try:  # These records may have been cut to the constants' samples when they were stored.
                whole = replace(options, samples=None)
                return plan(files, whole, skip_bad_files=self.skip_bad_files)
            except InputError:
                raise error from None
        if conditions and stored and (length := work.options.record_length):
            theirs, ours = selected(stored, length), selected(options.samples, length)
            if theirs != ours and len(theirs) == len(ours):
                raise InputError(
                    f"{conditions.name} was made with --samples {format_samples(stored)}, and its "
                    "shapes give wrong amplitudes on other samples. Leave the option out. If the "
                    f"pulses have really moved, change the column {PREFIX}samples in an export of "
                    "the constants."
                )
        return work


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
