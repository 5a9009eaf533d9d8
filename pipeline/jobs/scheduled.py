"""``ofcal calibrate --state``: add new files to stored sums, and write cumulative constants.

The result is staged, then the state is committed, then the result appears. A job that dies
between the last two steps leaves an output that is behind its state. The next job sees that in
the manifest, and writes the result from the stored sums.
"""

from __future__ import annotations

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...filtering.settings import Settings
from ...filtering.sums.blocks import usable_cores
from ...filtering.sums.cell_sums import CellSums
from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.events.plan import Plan
from ...schemas.results.files import read_manifest
from ...schemas.storage.listing import EventFile, list_files
from ...schemas.storage.publish import check_destination, publish_folder
from ...schemas.storage.urls import absolute, is_local, redact
from ...transforms.procedures.calibration import Calibration, calibration
from ..inputs import Inputs, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options
from ..recorded.conditions import with_reasons
from ..recorded.look import Overrides
from ..recorded.start import SetUp, refuse_with_conditions, set_up
from ..results import summarise, write_calibration
from ..running.passes import Execution
from ..state.counted_files import CHANGED, CountedFiles, digest_of, was_rewritten, without
from ..state.fixed_setup import FixedSetup
from ..state.folder import RECORD, State, is_within, open_state, reading
from ..summary import Summary

log = logging.getLogger(__name__)

#: With fewer pulses in a cell, a first run may take outliers for the shape.
FIRM_START = 100


@dataclass
class _Sorted:
    """The files that are not known as they are; the first two with their digests."""

    new: dict[EventFile, str] = field(default_factory=dict)
    copies: dict[EventFile, str] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def enter(self, counted_files: CountedFiles, work: Plan) -> list[str]:
        """Enter the files that were counted and their copies. Return a warning about the copies."""
        read = {piece.path for piece in work.pieces}
        for file, digest in self.new.items():
            # A file without events may be about to be filled, so it stays unknown.
            if file.path in read:
                if was_rewritten(file):
                    raise OfcalError(
                        f"{redact(file.path)} changed while it was read, so this run counted "
                        "nothing. Run again, and have files renamed into place once complete."
                    )
                counted_files.add(file, digest)
        repeats = []
        for file, digest in self.copies.items():
            if original := counted_files.counted_as(digest):
                counted_files.add(file, digest)
                if original != redact(file.path):
                    repeats.append(f"{redact(file.path)} has the same content as {original}")
        more = f", and {len(repeats) - 1:,} more files are copies too" if repeats[1:] else ""
        return [f"{repeats[0]}{more}: not counted again."] if repeats else []


def calibrate_scheduled(
    inputs: Inputs,
    output: str,
    state_folder: str,
    settings: Settings,
    execution: Execution,
    overwrite: bool = False,
    overrides: Overrides = Overrides(),  # noqa: B008 (frozen)
) -> Summary:
    if state_folder and (is_within(state_folder, output) or is_within(output, state_folder)):
        raise InputError(
            "-o and --state must be two folders, neither inside the other, because each run "
            "replaces the output."
        )
    refuse_with_conditions(inputs, overrides)
    opened, setup = inputs.open(settings) if inputs.conditions else None, None
    with open_state(state_folder, "calibrate") as state:
        if opened is None:
            own = (output, state_folder)
            setup = _own_setup(state, inputs, own, settings, overrides, execution.workers)
            if setup is None:
                return Summary(["No events so far.", f"{redact(output)} stays as it is."])
            inputs, settings = setup.applied(inputs, settings)
            opened = inputs.open(settings)
        inputs, conditions, settings = opened
        basis = FixedSetup.restore(state, inputs, conditions, settings)
        with reading(state.folder / RECORD):
            counted_files, sums = CountedFiles(state), state.record["sums"] if basis else ""
            current = state.record["sums_generation"] if basis else None
        written = _generation_in(output, state)
        overwrite = overwrite or written is not None
        check_destination(output, overwrite)

        files = _sort(_list(inputs, (output, state_folder)), counted_files, inputs.skip_bad_files)
        new, skip = list(files.new), inputs.skip_bad_files
        work = basis.plan(new, skip) if basis else inputs.plan(new, conditions)
        work.skipped.update(files.skipped)
        log.info("%d files to read; %d were counted before", len(new), len(counted_files))
        if not work.pieces and (basis is None or written == current):
            warnings = reading_warnings(work) + files.enter(counted_files, work)
            if basis and files.copies:
                stored = counted_files.stored()
                state.commit({"files": stored}, [sums, *counted_files.segments, *_kept(state)])
            return Summary(
                [_nothing_new(counted_files), f"{redact(output)} stays as it is."], warnings
            )

        basis = basis or FixedSetup.of(conditions, settings, work)
        earlier = state.read_sums(sums) if sums else CellSums()
        with execution.open(output) as passes:
            result, work = without_damaged_files(
                lambda plan: passes.run(
                    calibration(basis.conditions, basis.settings, earlier),
                    plan.pieces,
                    basis.options,
                ),
                work,
                skip,
            )
        result, known = with_reasons(result), len(counted_files)
        assert result.state is not None
        warnings = [*basis.conditions.warnings, *reading_warnings(work), *result.warnings]
        warnings += [*files.enter(counted_files, work), *(setup.warnings if setup else ())]
        if not sums:
            warnings += _thin_start(result)
        added = {
            "new_files": len(counted_files) - known,
            "new_rows": result.counts["rows_read"] - earlier.tally["rows_read"],
        }
        generation = state.record["generation"] + 1
        record = {
            "inputs": described_inputs([], inputs.conditions, work.skipped, inputs.phase)
            | {"events": counted_files.described()},
            "options": described_options(basis.settings, basis.options),
            "state": {"id": state.record["id"], "generation": generation, **added},
            **({"setup": setup.record} if setup else {}),
            "runner": passes.runner.name,
            "passes": passes.made,
            "warnings": warnings,
        }
        with publish_folder(output, overwrite) as folder:
            write_calibration(result, folder, "calibrate", record)
            content: dict[str, Any] = {"basis": basis.stored(), "files": counted_files.stored()}
            content |= {"sums": state.write_sums(result.state), "sums_generation": generation}
            keep = [content["sums"], *counted_files.segments]
            if setup:
                content["setup"] = setup.stored(state)
                keep.append(content["setup"]["conditions"])
            state.commit(content, keep)
        log.info("committed %(new_files)d files with %(new_rows)d rows", added)

    summary = summarise(result, output, warnings)
    if not work.pieces:
        lines = [
            _nothing_new(counted_files),
            "Wrote the result from the stored sums.",
            *summary.lines,
        ]
        return Summary(lines, summary.warnings)
    news = f"New files: {added['new_files']:,}, with {added['new_rows']:,} rows."
    lines = [f"{news} Files in the result: {len(counted_files):,}.", *summary.lines]
    return Summary([*(setup.lines if setup else ()), *lines], summary.warnings, summary.status)


def _own_setup(
    state: State,
    inputs: Inputs,
    own: Sequence[str],
    settings: Settings,
    overrides: Overrides,
    workers: int | None,
) -> SetUp | None:
    """Return the state's set-up, or make it from the first files; None while there are none."""
    if setup := SetUp.restore(state, overrides):
        return setup
    if state.record.get("basis") is not None:
        raise InputError(
            f"{state.folder} was made with --conditions. Give the same again, or a new --state."
        )
    files = list(_sort(_list(inputs, own), CountedFiles(state), inputs.skip_bad_files).new)
    if not any(file.size for file in files):
        return None
    return set_up(inputs, files, settings, overrides, workers)


def _kept(state: State) -> list[str]:
    return [state.record["setup"]["conditions"]] if "setup" in state.record else []


def _thin_start(result: Calibration) -> list[str]:
    """Warn if the first run had too few pulses to tell outliers from the shape."""
    selected = result.constants["n_selected"].to_numpy()
    typical = np.median(selected[selected > 0]) if selected.any() else FIRM_START
    if not result.settings.refine or typical >= FIRM_START:
        return []
    return [
        f"This state starts with {typical:.0f} pulses in a typical cell, and outliers that it "
        f"accepts now stay for good. With much pile-up or --flat, start a new --state once there "
        f"are {FIRM_START} or more."
    ]


def _nothing_new(counted_files: CountedFiles) -> str:
    return (
        f"Nothing new: no events beyond those of the {len(counted_files):,} files counted so far."
    )


def _generation_in(output: str, state: State) -> int | None:
    """Return the commit that the output shows, if it was made from this state."""
    try:
        origin = read_manifest(output).get("state", {})
    except InputError:
        return None
    return origin.get("generation") if origin.get("id") == state.record["id"] else None


def _list(inputs: Inputs, own: Sequence[str]) -> list[EventFile]:
    """List the events. An empty folder is no mistake here, but a name that does not exist is."""
    for pattern in inputs.events:
        literal = is_local(pattern) and not set(pattern) & set("*?[")
        if literal and not Path(absolute(pattern)).exists():
            list_files([pattern])
    return without(list_files(inputs.events, allow_empty=True), own)


def _sort(files: list[EventFile], counted_files: CountedFiles, skip_bad_files: bool) -> _Sorted:
    def digest_or_error(file: EventFile) -> str | BadFileError:
        try:
            digest = digest_of(file)
        except BadFileError as error:
            return error
        if counted_files.has_changed(file, digest):
            return BadFileError(redact(file.path), f"{CHANGED} --skip-bad-files passes over it.")
        if not counted_files.counted_as(digest) and (why := counted_files.overlap(file)):
            return BadFileError(redact(file.path), why)
        return digest

    found, digests = _Sorted(), set()
    unknown = [file for file in files if not counted_files.is_untouched(file)]
    with ThreadPoolExecutor(usable_cores()) as pool:
        for file, digest in zip(unknown, pool.map(digest_or_error, unknown), strict=True):
            if isinstance(digest, BadFileError):
                if not skip_bad_files:
                    raise digest
                found.skipped[digest.path] = digest.message
            else:
                is_copy = digest in digests or counted_files.counted_as(digest)
                (found.copies if is_copy else found.new)[file] = digest
                digests.add(digest)
    return found
