"""``ofcal calibrate --state``: add new events to stored sums, and write cumulative constants.

The result is staged, then the state is committed, then the result appears. A job that dies
between the last two steps leaves an output that is behind its state. The next job sees that in
the manifest, and writes the result from the stored sums.
"""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ...filtering.settings import Settings
from ...filtering.sums.cell_sums import CellSums
from ...schemas.conditions.coverage import coverage_of
from ...schemas.conditions.table import Conditions
from ...schemas.errors import InputError
from ...schemas.events.plan import Plan
from ...schemas.results.files import CONSTANTS, read_manifest, read_table
from ...schemas.storage.hosts import HostError
from ...schemas.storage.publish import check_destination, publish_folder
from ...schemas.storage.urls import redact
from ...schemas.store.address import shown
from ...schemas.validity import Coverage
from ...transforms.procedures.calibration import Calibration, calibration
from ..inputs import Inputs, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options
from ..publishing import Target, check_target, publish
from ..recorded.look import Overrides
from ..recorded.start import SetUp, refuse_with_conditions, set_up
from ..results import summarise, write_calibration
from ..running.passes import Execution, Passes
from ..state.fixed_setup import FixedSetup, pinned
from ..state.folder import RECORD, State, is_within, open_state, reading
from ..state.metrics import Metrics, check_metrics_file
from ..state.new_files import NewFiles
from ..state.positions import Positions, own_files
from ..state.shape_changes import Followed, follow_changes, renewed_cells
from ..summary import Summary

log = logging.getLogger(__name__)

#: With fewer pulses in a cell, a first run may take outliers for the shape.
FIRM_START = 100
#: How often a run begins, if files are renamed or replaced while it reads them.
ATTEMPTS = 3


def calibrate_scheduled(
    inputs: Inputs,
    output: str,
    state_folder: str,
    settings: Settings,
    execution: Execution,
    overwrite: bool = False,
    overrides: Overrides = Overrides(),  # noqa: B008 (frozen)
    target: Target | None = None,
    metrics: str | None = None,
) -> Summary:
    if state_folder and (is_within(state_folder, output) or is_within(output, state_folder)):
        raise InputError(
            "-o and --state must be two folders, neither inside the other, because each run "
            "replaces the output."
        )
    refuse_with_conditions(inputs, overrides)
    check_metrics_file(metrics)
    inputs, pins = pinned(inputs, state_folder)
    opened = inputs.open(settings) if inputs.conditions else None
    own = [output, state_folder, *own_files(target and target.store, metrics)]
    with open_state(state_folder, "calibrate") as state:
        health, setup = Metrics(metrics, output, state), None
        if opened is None:
            setup = _own_setup(state, inputs, own, settings, overrides, execution.workers)
            if setup is None:
                health.write(time.time(), {}, {})
                return Summary(["No events so far.", f"{redact(output)} stays as it is."])
            inputs, settings = setup.applied(inputs, settings)
            opened = inputs.open(settings)
        run = _Run(state, *opened, pins, setup, output, overwrite, execution, target, health)
        earlier = run.catch_up()
        summary, files = run.count_with_retries(own)
        sent = run.send()
        rows = dict(read_manifest(output)["counts"]) if run.written() else {}
        rows.pop("rows_read", None)
        health.write(time.time(), rows, {"passed_over": len(files.skipped)})
    lines = [*earlier.lines, *summary.lines, *sent.lines]
    return Summary(lines, [*earlier.warnings, *summary.warnings, *sent.warnings], summary.status)


@dataclass
class _Run:
    """One run of the job, on a state that it has locked."""

    state: State
    inputs: Inputs
    conditions: Conditions
    settings: Settings
    pins: dict[str, str]
    setup: SetUp | None
    output: str
    overwrite: bool
    execution: Execution
    target: Target | None
    metrics: Metrics

    def written(self) -> int | None:
        """Return the commit that the output shows, if it was made from this state."""
        try:
            origin = read_manifest(self.output).get("state", {})
        except InputError:
            return None
        return origin.get("generation") if origin.get("id") == self.state.record["id"] else None

    def catch_up(self) -> Summary:
        """Publish a result that a crash or an outage kept from the store, before it is replaced."""
        record = self.state.record
        if self.target is None or record.get("sent_to") != "":
            return Summary([])
        if self.written() != record["sums_generation"]:
            self._count(NewFiles([], self.inputs, Positions(self.state)))
        return self.send()

    def send(self) -> Summary:
        """Publish the output to the store, unless that has been done or the output is behind."""
        record, target = self.state.record, self.target
        if target is None or record.get("sent_to") == shown(target.store):
            return Summary([])
        if "sums" not in record or self.written() != record["sums_generation"]:
            return Summary([])
        sent = publish(self.output, target)
        self.state.commit({"sent_to": shown(target.store)}, record["data"])
        return sent

    def count_with_retries(self, own: list[str]) -> tuple[Summary, NewFiles]:
        """Count what is new, and start again if a file is renamed or replaced meanwhile."""
        attempts_left = ATTEMPTS
        while True:
            files, attempts_left = NewFiles.listed(self.inputs, own, self.state), attempts_left - 1
            try:
                return self._count(files), files
            except (InputError, HostError):
                if not (attempts_left and files.have_changed()):
                    raise
                log.info("a file changed while it was read: starting again")

    def _count(self, files: NewFiles) -> Summary:
        """Add what is new in some files to the state, and bring the output up to date."""
        state, inputs, skip = self.state, self.inputs, self.inputs.skip_bad_files
        basis = FixedSetup.restore(state, inputs, self.conditions, self.settings)
        with reading(state.folder / RECORD):
            is_current = basis is None or self.written() == state.record["sums_generation"]
        self.overwrite |= self.written() is not None
        check_destination(self.output, self.overwrite)

        new = files.claim()
        work = basis.plan(new, skip) if basis else inputs.plan(new, self.conditions)
        log.info("%d files to read; %d were counted before", len(new), len(files.positions))
        if not work.pieces and is_current:
            warnings = files.enter(work)
            if basis and files.entered:
                self._commit({}, files.positions)
            lines = [_nothing_new(files.positions), f"{redact(self.output)} stays as it is."]
            return Summary(lines, [*reading_warnings(work), *warnings])

        basis = basis or FixedSetup.of(self.conditions, self.settings, work)
        coverage = coverage_of(work.pieces, basis.options)
        if self.target and work.pieces:
            check_target(self.target, coverage)
        with self.execution.open(self.output) as passes:
            calibrate = partial(self._calibrate, basis, passes, is_current)
            followed, work = without_damaged_files(calibrate, work, skip)
        if work.skipped:
            coverage = coverage_of(work.pieces, basis.options)
        return self._write(basis, followed, work, coverage, files, passes)

    def _calibrate(
        self, basis: FixedSetup, passes: Passes, is_current: bool, work: Plan
    ) -> Followed:
        def with_pieces(pieces: list[Any], earlier: CellSums) -> Calibration:
            procedure = calibration(basis.conditions, basis.settings, earlier)
            return passes.run(procedure, pieces, basis.options)

        calibrate, solve = partial(with_pieces, work.pieces), partial(with_pieces, [])
        before: pa.Table | None = None
        if work.pieces and "sums" in self.state.record:
            written = read_table(self.output, CONSTANTS) if is_current else None
            before = solve(self._sums("sums")).constants if written is None else written
        sums, recent = self._sums("sums"), self._sums("recent_sums")
        return follow_changes(before, sums, recent, calibrate, solve)

    def _sums(self, entry: str) -> CellSums:
        name = self.state.record.get(entry)
        return self.state.read_sums(name) if name else CellSums()

    def _write(
        self,
        basis: FixedSetup,
        followed: Followed,
        work: Plan,
        coverage: Coverage,
        files: NewFiles,
        passes: Passes,
    ) -> Summary:
        state, setup, result = self.state, self.setup, followed.result
        assert result.state is not None
        of_files = files.enter(work)
        # What the last run with new events found, which holds for a result that is written again.
        found = state.record.get("last_run", {})
        if work.pieces:
            found = {"drift": followed.drift(), "warnings": followed.warnings()}
            found["coverage"] = coverage.described()
            renewed = renewed_cells(followed.before, result.constants)
            self.metrics.note_result(result.constants, renewed, followed.changed, time.time())
            self.metrics.note_event(files.newest)
        warnings = [*basis.conditions.warnings, *reading_warnings(work), *result.warnings]
        warnings += [*found.get("warnings", ()), *of_files, *(setup.warnings if setup else ())]
        warnings += [] if "sums" in state.record else _thin_start(result)
        added = {"new_files": files.counted, "new_rows": followed.new_rows}
        generation = state.record["generation"] + 1
        given, origins = self.inputs.conditions, self.conditions.origins
        inputs = described_inputs([], given, work.skipped, self.inputs.phase, origins)
        record = {
            "inputs": inputs | {"events": files.positions.described()},
            "coverage": found.get("coverage", coverage.described()),
            "options": described_options(basis.settings, basis.options),
            "state": {"id": state.record["id"], "generation": generation, **added},
            "drift": found.get("drift"),
            **({"setup": setup.record} if setup else {}),
            "runner": passes.runner.name,
            "passes": passes.made,
            "warnings": warnings,
        }
        with publish_folder(self.output, self.overwrite) as folder:
            write_calibration(result, folder, "calibrate", record)
            content = {
                "basis": basis.stored(),
                "sums": state.write_sums(result.state),
                "recent_sums": state.write_sums(followed.recent) if len(followed.recent) else None,
                "sums_generation": generation,
                "last_run": found,
                "pins": self.pins,
                "sent_to": "" if self.target else None,
                **({"setup": setup.stored(state)} if setup else {}),
            }
            self._commit(content, files.positions)
        log.info("committed %(new_files)d files with %(new_rows)d rows", added)

        summary = summarise(result, self.output, warnings)
        if not work.pieces:
            lines = [_nothing_new(files.positions), "Wrote the result from the stored sums."]
            return Summary([*lines, *summary.lines], summary.warnings)
        news = f"New files: {added['new_files']:,}, with {added['new_rows']:,} rows."
        lines = [f"{news} Files in the result: {len(files.positions):,}.", *summary.lines]
        return replace(summary, lines=[*(setup.lines if setup else ()), *lines])

    def _commit(self, content: dict[str, Any], positions: Positions) -> None:
        content = content | {"files": positions.stored(), "metrics": self.metrics.stored()}
        record = self.state.record | content
        named = [
            record["sums"],
            record.get("recent_sums"),
            record.get("setup", {}).get("conditions"),
        ]
        self.state.commit(
            content, [*filter(None, named), *positions.segments, *self.metrics.files()]
        )


def _own_setup(
    state: State,
    inputs: Inputs,
    own: list[str],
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
    files = NewFiles.listed(inputs, own, state).claim()
    if not any(file.size for file in files):
        return None
    return set_up(inputs, files, settings, overrides, workers)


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


def _nothing_new(positions: Positions) -> str:
    return f"Nothing new: no events beyond those of the {len(positions):,} files counted so far."
