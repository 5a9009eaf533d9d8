"""Opening conditions for a job, and planning event files to yield the records they describe."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ...filtering.settings import Settings
from ...schemas.conditions.context import PREFIX, samples_of
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.expression import parse_expression
from ...schemas.events.plan import Plan, plan
from ...schemas.parsing.selection import format_samples, selected
from ...schemas.storage.listing import EventFile
from .front_end import reading_options, with_rail
from .prepare import adopt_context


def open_conditions(
    conditions: Conditions, settings: Settings, options: ReadOptions
) -> tuple[Conditions, Settings, ReadOptions]:
    """Fit conditions and a job's options to each other, before any event is looked at.

    The commands and `Calibrate` all begin here, and go on with `plan_for` and `prepare`.
    """
    options = with_noise_select(options, settings)
    options, conditions = adopt_samples(options, conditions.for_job(need_shape=not settings.flat))
    conditions, settings = adopt_context(with_rail(conditions, settings), settings)
    return conditions, settings, options


def with_noise_select(options: ReadOptions, settings: Settings) -> ReadOptions:
    """Have the reading mark the events that `Settings.noise_select` names."""
    if settings.noise_select is None:
        return options
    expression = parse_expression(settings.noise_select, "--noise-select")
    return replace(options, noise_select=expression.text)


def adopt_samples(options: ReadOptions, conditions: Conditions) -> tuple[ReadOptions, Conditions]:
    """Make the events and the conditions keep the same samples of each record.

    Constants bring the ``--samples`` that they were made with, and others are warned of.
    """
    stored, chosen = samples_of(conditions), options.samples
    options = replace(options, samples=chosen or stored)
    conditions = conditions.for_job(options.samples)
    if stored and chosen and stored != chosen:
        warning = (
            f"{conditions.name} was made with --samples {format_samples(stored)}, but is "
            f"applied with {format_samples(chosen)}. Leave the option out unless you mean this."
        )
        conditions = replace(conditions, warnings=[*conditions.warnings, warning])
    return options, conditions


def plan_for(
    files: Sequence[EventFile],
    options: ReadOptions,
    conditions: Conditions | None,
    skip_bad_files: bool = False,
) -> Plan:
    """Plan files with the record length and the front end of the conditions, if there are any."""
    if conditions is None:
        return plan(files, replace(options, n_samples=None), skip_bad_files=skip_bad_files)
    options, stored = reading_options(options, conditions), samples_of(conditions)
    try:
        work = plan(files, options, skip_bad_files=skip_bad_files)
    except InputError as error:
        if stored is None or stored != options.samples:
            raise
        try:  # These records may have been cut to the constants' samples when they were stored.
            return plan(files, replace(options, samples=None), skip_bad_files=skip_bad_files)
        except InputError:
            raise error from None
    if stored and (length := work.options.record_length):
        theirs, ours = selected(stored, length), selected(options.samples, length)
        if theirs != ours and len(theirs) == len(ours):
            raise InputError(
                f"{conditions.name} was made with --samples {format_samples(stored)}, and its "
                "shapes give wrong amplitudes on other samples. Leave the option out. If the "
                f"pulses have really moved, change the column {PREFIX}samples in an export of "
                "the constants."
            )
    return work
