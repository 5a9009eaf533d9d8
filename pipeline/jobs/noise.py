"""``ofcal noise``: from noise runs to conditions."""

from __future__ import annotations

from dataclasses import replace

from ...filtering.settings import Settings
from ...schemas.errors import InputError
from ...schemas.storage.urls import redact
from ...transforms.procedures.front_end import FrontEnd
from ...transforms.procedures.noise import noise_measurement
from ..inputs import Inputs, reading_warnings, require_events, without_damaged_files
from ..manifest import cells_by_status
from ..results import check_conditions_destination, publish_conditions
from ..running.passes import Execution
from ..summary import Summary, tally


def measure(
    inputs: Inputs, output: str, settings: Settings, execution: Execution, overwrite: bool = False
) -> Summary:
    check_conditions_destination(output, overwrite)
    shapes = None
    if inputs.conditions:
        inputs, shapes, settings = inputs.open(settings, need_noise=False)
    work = inputs.plan(inputs.files(), shapes)
    require_events(work, inputs)
    if isinstance(front := work.options.front_end, FrontEnd):
        # Aligning noise on its largest swing would make a pulse of it.
        work = replace(work, options=replace(work.options, front_end=replace(front, align=False)))
    size = work.options.n_samples or 0
    if shapes is not None:
        shapes = shapes.with_length(size, work.options.record_length)

    with execution.open(output) as passes:
        result, work = without_damaged_files(
            lambda plan: passes.run(
                noise_measurement(size, shapes, settings), plan.pieces, plan.options
            ),
            work,
            inputs.skip_bad_files,
        )
    rows = dict(result.counts)
    read = f"{rows.pop('rows_read'):,} rows: {tally(rows)}"
    if not rows["used"]:
        raise InputError(
            f"{', '.join(map(redact, inputs.events))}: the noise records hold no usable row. "
            f"Read {read}. Check the files, and --column, --samples and --saturation."
        )
    publish_conditions(result.table, output, overwrite)

    cells = cells_by_status(result.table)
    warnings = [*(shapes.warnings if shapes else []), *reading_warnings(work), *result.warnings]
    if cells["too_few_events"]:
        warnings.append(
            f"Cells left without noise: {cells['too_few_events']:,}. They have fewer than "
            f"{max(settings.min_events, size + 1)} usable records. Take more, or lower "
            "--min-events."
        )
    lines = [
        f"Measured the noise of {cells['ok']:,} of {len(result.table):,} cells ({tally(cells)}).",
        f"Read {read}.",
        f"Conditions are in {redact(output)}",
    ]
    if result.piled_up:
        lines.insert(1, f"{result.piled_up:,} show pile-up: its mean and covariance are included.")
    return Summary(lines, warnings, 0 if cells["ok"] else 3)
