"""``ofcal reconstruct``: from event files to one row of results for each event."""

from __future__ import annotations

import functools
import json
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.fs as pafs
import pyarrow.parquet as pq

from ...filtering.settings import Settings
from ...schemas.conditions.table import Conditions
from ...schemas.errors import BadFileError, InputError, OfcalError
from ...schemas.events.plan import FileRange, Plan, read_range
from ...schemas.keys import HIGH_ID, Keys
from ...schemas.results.files import ATTEMPT, attempt, stamped, write_manifest
from ...schemas.storage.publish import TABLE_MANIFEST, check_destination, publish_folder
from ...schemas.storage.urls import absolute, filesystem, join, redact
from ...transforms.bundle.threads import share_out
from ...transforms.procedures.diagnostics import row_hints
from ...transforms.procedures.reconstruction import FATES, Reconstructor
from ..inputs import (
    DamagedFilesError,
    Inputs,
    fitted_to,
    reading_warnings,
    require_events,
    without_damaged_files,
)
from ..manifest import described_inputs, described_options, manifest
from ..running.passes import Execution, Passes
from ..summary import Summary, tally

KIND = "reconstruction"


@dataclass(frozen=True)
class Job:
    """What a worker needs to write the part of any piece. It reads the conditions itself."""

    inputs: Inputs
    work: Plan
    settings: Settings
    stored_cuts: bool
    sum_x2: bool
    folder: str

    @functools.cached_property
    def reconstructor(self) -> Reconstructor:
        conditions, _ = fitted_to(self.inputs.read_conditions(), self.settings, self.work)
        return Reconstructor.of(conditions, self.settings, self.stored_cuts, self.sum_x2)

    def write_parts(self, pieces: Sequence[tuple[int, FileRange]], threads: int) -> dict[str, Any]:
        """Write some numbered pieces. Return the sum of their counts, and any failures."""
        reconstruct, notes = self.reconstructor, []
        share_out(
            [iter(pieces)], lambda _, item: notes.append(self._part(reconstruct, *item)), threads
        )
        return _merged(notes)

    def _part(self, reconstruct: Reconstructor, number: int, piece: FileRange) -> dict[str, Any]:
        counts, writer = Counter(pieces=1), None
        try:
            with ExitStack() as stack:
                for batch in read_range(piece, self.work.options):
                    columns, found = reconstruct(batch)
                    counts.update(found)
                    if not len(batch):
                        continue
                    table = _with_key_types(pa.table(columns), reconstruct.keys, piece)
                    if writer is None:
                        url = join(self.folder, f"part-{number:06}.parquet")
                        stream, schema = stack.enter_context(attempt(url)), stamped(table.schema)
                        options: Any = {"compression": "zstd", "use_dictionary": ["status"]}
                        writer = stack.enter_context(pq.ParquetWriter(stream, schema, **options))
                    writer.write_table(table)
        except BadFileError as error:
            return {"counts": counts, "failures": {piece.path: error.message}}
        return {"counts": counts, "failures": {}}


def _with_key_types(table: pa.Table, known: Keys, piece: FileRange) -> pa.Table:
    """Give the key the same types in every part, whatever values this one happens to hold."""
    kinds = {"cell_id": pa.uint64() if _has_high_ids(known) else pa.int64(), "phase": pa.float64()}
    schema = pa.schema([(field.name, kinds.get(field.name, field.type)) for field in table.schema])
    try:
        return table.cast(schema)
    except pa.ArrowInvalid:
        raise InputError(
            f"{redact(piece.path)}: some cell ids do not fit the conditions' type, "
            f"{kinds['cell_id']}. Add a row for one of these cells to the conditions."
        ) from None


def _has_high_ids(keys: Keys) -> bool:
    return bool(np.bitwise_or.reduce(keys.gain_phase) & HIGH_ID)


def _merged(notes: Any) -> dict[str, Any]:
    counts, failures = Counter(), {}
    for note in notes:
        counts.update(note["counts"])
        failures |= note["failures"]
    return {"counts": dict(counts), "failures": failures}


def _write_note(note: dict[str, Any], url: str) -> None:
    with attempt(url) as stream:
        stream.write(json.dumps(note).encode())


def _run(job: Job, work: Plan, passes: Passes) -> dict[str, int]:
    store, folder = filesystem(job.folder)
    store.delete_dir_contents(folder)
    runner, numbered, note = passes.runner, list(enumerate(work.pieces)), "note.json"
    size = 8 * runner.threads if runner.in_process else 1
    groups = [numbered[start : start + size] for start in range(0, len(numbered), size)]

    def build(pipeline: beam.Pipeline) -> None:
        _ = (
            pipeline
            | "Pieces" >> beam.Create(groups, reshuffle=runner.parallelism > 1)
            | "Reconstruct" >> beam.Map(job.write_parts, runner.threads)
            | "Count" >> beam.CombineGlobally(_merged)
            | "Report" >> beam.Map(_write_note, join(job.folder, note))
        )

    if passes.progress:
        passes.progress("Reconstructing", 0)
    runner.run(build)
    with store.open_input_stream(f"{folder}/{note}") as stream:
        counts, failures = json.loads(stream.read()).values()
    if failures:
        raise DamagedFilesError(failures)
    if counts.get("pieces", 0) != len(work.pieces):
        raise OfcalError(
            "The workers did not account for all of the input, so nothing was written."
        )
    for entry in store.get_file_info(pafs.FileSelector(folder)):
        if entry.base_name == note or entry.base_name.startswith(ATTEMPT):
            store.delete_file(entry.path)
    return counts


def reconstruct(
    inputs: Inputs,
    output: str,
    settings: Settings,
    execution: Execution,
    *,
    stored_cuts: bool = True,
    sum_x2: bool = False,
    overwrite: bool = False,
) -> Summary:
    check_destination(output, overwrite, kind=KIND)
    options = replace(inputs.options, extras=("run", "event_id", "timestamp"))
    inputs = replace(inputs, conditions=[absolute(c) for c in inputs.conditions], options=options)
    files = inputs.files()
    inputs, conditions, settings = inputs.open(settings)
    work = inputs.plan(files, conditions)
    require_events(work, inputs)
    conditions, settings = fitted_to(conditions, settings, work)
    described = described_options(settings, work.options)
    unused = ("threshold", "estimator", "refine", "min_events", "flat", "keep_time", "lambda")
    described = {
        n: v for n, v in described.items() if n not in (*unused, "period", "q2_edges", "one_pass")
    }

    with execution.open(output) as passes, publish_folder(output, overwrite, kind=KIND) as folder:
        slim = replace(work, pieces=work.pieces[:1])
        job = Job(inputs, slim, settings, stored_cuts, sum_x2, folder)
        found, work = without_damaged_files(
            lambda plan: _run(job, plan, passes), work, inputs.skip_bad_files
        )
        counts = {name: found.get(name, 0) for name in ("rows_read", "no_key", *FATES)}
        warnings = [*conditions.warnings, *reading_warnings(work), *row_hints(counts)]
        warnings += _hints(conditions, counts)
        record = {
            "inputs": described_inputs(files, inputs.conditions, work.skipped),
            "options": described | {"stored_cuts": stored_cuts},
            "runner": passes.runner.name,
            "warnings": warnings,
        }
        passed = found.get("passed", 0)
        content = manifest("reconstruct", **record, counts=counts, passed=passed)
        write_manifest(content, folder, TABLE_MANIFEST)
    lines = [
        f"Read {counts.pop('rows_read'):,} rows: {tally(counts)}. {passed:,} pass the Q² cut.",
        f"Results are in {redact(output)}",
    ]
    return Summary(lines, warnings, 0 if counts["ok"] else 3)


def _hints(conditions: Conditions, counts: dict[str, int]) -> list[str]:
    hints = []
    if counts["no_conditions"]:
        hints.append(
            f"{counts['no_conditions']:,} rows match no conditions, which start with "
            f"{conditions.keys.describe(0)}. Check that both use the same ids."
        )
    return hints
