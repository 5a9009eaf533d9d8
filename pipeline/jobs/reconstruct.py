"""``ofcal reconstruct``: from event files to one row of results for each event."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import apache_beam as beam
import pyarrow.fs as pafs

from ...filtering.settings import Settings
from ...filtering.sums.cell_sums import CellSums
from ...schemas.conditions.raw import Origin
from ...schemas.conditions.timeline import chosen
from ...schemas.errors import OfcalError
from ...schemas.events.batch import ReadOptions
from ...schemas.events.plan import Plan
from ...schemas.keys import HIGH_ID
from ...schemas.parsing.names import listing
from ...schemas.results.files import ATTEMPT, write_manifest
from ...schemas.storage.publish import TABLE_MANIFEST, check_destination, publish_folder
from ...schemas.storage.urls import filesystem, redact
from ...transforms.procedures.diagnostics import row_hints
from ...transforms.procedures.passing import hints
from ...transforms.procedures.reconstruction import FATES, Choices, measured_rows
from ...transforms.reconstruct import WriteParts
from ..in_force import InForce, Sets
from ..inputs import DamagedFilesError, Inputs, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options, manifest
from ..running.passes import Execution, Passes
from ..running.side_channel import offer
from ..summary import Summary, tally

KIND = "reconstruction"
#: Those of a job's options that bear on a reconstruction.
_OPTIONS = ("fit", "polarity", "saturation", "efficiency", "model", "samples", "column", "select")


@dataclass(frozen=True)
class Job:
    """A `transforms.reconstruct.Job`."""

    sets: Sets
    unsigned_ids: bool
    folder: str

    @property
    def options(self) -> ReadOptions:
        return self.sets.work.options

    @property
    def reconstruct(self) -> Sets:
        return self.sets


def _run(job: Job, work: Plan, passes: Passes) -> Mapping[str, int]:
    store, folder = filesystem(job.folder)
    store.delete_dir_contents(folder)
    runner, numbered = passes.runner, list(enumerate(work.pieces))
    size = 16 * runner.threads if runner.in_process else 1
    groups = [numbered[start : start + size] for start in range(0, len(numbered), size)]

    def build(pipeline: beam.Pipeline) -> None:
        _ = (
            pipeline
            | "Pieces" >> beam.Create(groups, reshuffle=runner.parallelism > 1)
            | "Reconstruct" >> WriteParts(exchange.task, runner.threads)
            | "Deliver" >> beam.MapTuple(exchange.deliver)
        )

    if passes.progress:
        passes.progress("Reconstructing", 0)
    with closing(offer(job, passes.scratch)) as exchange:
        runner.run(build)
        notes = CellSums.join(exchange.collect())
    if notes.failures:
        raise DamagedFilesError(notes.failures)
    if notes.tally["pieces"] != len(work.pieces):
        raise OfcalError(
            "The workers did not account for all of the input, so nothing was written."
        )
    for entry in store.get_file_info(pafs.FileSelector(folder)):
        if entry.base_name.startswith(ATTEMPT):
            store.delete_file(entry.path)
    return notes.tally


def reconstruct(
    inputs: Inputs,
    output: str,
    settings: Settings,
    execution: Execution,
    *,
    stored_cuts: bool = True,
    sum_x2: bool = False,
    multi_pulse: bool = False,
    overwrite: bool = False,
    as_of: int | None = None,
) -> Summary:
    check_destination(output, overwrite, kind=KIND)
    options = replace(inputs.options, extras=("run", "event_id", "timestamp"))
    inputs = replace(inputs, conditions=chosen(inputs.conditions, as_of=as_of), options=options)
    files = inputs.files()
    in_force = InForce.open(inputs, files, settings, Choices(stored_cuts, sum_x2, multi_pulse))
    conditions, settings, work = in_force.conditions, in_force.settings, in_force.work
    every = described_options(settings, work.options)
    described = {name: every[name] for name in _OPTIONS}

    with execution.open(output) as passes, publish_folder(output, overwrite, kind=KIND) as folder:
        unsigned = bool((conditions.keys.gain_phase & HIGH_ID).any())
        job = Job(in_force.for_workers(passes.scratch), unsigned, folder)
        found, work = without_damaged_files(
            lambda plan: _run(job, plan, passes), work, inputs.skip_bad_files
        )
        left_out = ["deselected"] * ("deselected" in found)
        counts = {name: found.get(name, 0) for name in ("rows_read", *left_out, "no_key", *FATES)}
        used = in_force.used(found)
        warnings = [*in_force.warnings(found), *reading_warnings(work), *row_hints(counts)]
        warnings += hints(conditions, found, settings)
        record = {
            "inputs": described_inputs(files, inputs.conditions, work.skipped, inputs.phase, used),
            "options": described | {"stored_cuts": stored_cuts, "multi_pulse": multi_pulse},
            "runner": passes.runner.name,
            "warnings": warnings,
        }
        passed = found.get("passed", 0)
        content = manifest("reconstruct", **record, counts=counts, passed=passed)
        write_manifest(content, folder, TABLE_MANIFEST)
    lines = [
        f"Read {counts.pop('rows_read'):,} rows: {tally(counts)}. {passed:,} pass the Q² cut.",
        *_versions(used),
        f"Results are in {redact(output)}",
    ]
    return Summary(lines, warnings, 0 if measured_rows(found) else 3)


def _versions(used: Sequence[Origin]) -> list[str]:
    """Say what was taken from a store, and how to get the same again."""
    if not (stored := [origin for origin in used if origin.version is not None]):
        return []
    which = listing([str(origin.version) for origin in stored], 8)
    return [
        f"Used version{'s' * (len(stored) > 1)} {which} of {stored[0].path}. "
        f"--as-of {stored[0].as_of} repeats this."
    ]
