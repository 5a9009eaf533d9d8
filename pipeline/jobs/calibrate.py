"""``ofcal calibrate``: from event files to a result folder."""

from __future__ import annotations

from dataclasses import replace

from ...filtering.settings import Settings
from ...schemas.storage.publish import check_destination, publish_folder
from ...transforms.procedures.calibration import calibration
from ..inputs import Inputs, fitted_to, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options
from ..recorded.conditions import with_reasons
from ..recorded.look import Overrides
from ..recorded.start import refuse_with_conditions, set_up
from ..results import summarise, write_calibration
from ..running.passes import Execution
from ..summary import Summary


def calibrate(
    inputs: Inputs,
    output: str,
    settings: Settings,
    execution: Execution,
    overwrite: bool = False,
    overrides: Overrides = Overrides(),  # noqa: B008 (frozen)
) -> Summary:
    check_destination(output, overwrite)
    refuse_with_conditions(inputs, overrides)
    files, setup = inputs.files(), None
    if not inputs.conditions:
        setup = set_up(inputs, files, settings, overrides, execution.workers)
        inputs, settings = setup.applied(inputs, settings)
    inputs, conditions, settings = inputs.open(settings)
    work = inputs.plan(files, conditions)
    conditions, settings = fitted_to(conditions, settings, work)

    with execution.open(output) as passes:
        result, work = without_damaged_files(
            lambda plan: passes.run(calibration(conditions, settings), plan.pieces, plan.options),
            work,
            inputs.skip_bad_files,
        )
    result = with_reasons(result)
    warnings = [*conditions.warnings, *reading_warnings(work), *(setup.warnings if setup else ())]
    warnings += result.warnings
    record = {
        "inputs": described_inputs(files, inputs.conditions, work.skipped, inputs.phase),
        "options": described_options(settings, work.options),
        **({"setup": setup.record} if setup else {}),
        "runner": passes.runner.name,
        "passes": passes.made,
        "warnings": warnings,
    }
    with publish_folder(output, overwrite) as folder:
        write_calibration(result, folder, "calibrate", record)
    summary = summarise(result, output, warnings)
    return replace(summary, lines=[*(setup.lines if setup else ()), *summary.lines])
