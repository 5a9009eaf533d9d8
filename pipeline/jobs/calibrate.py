"""``ofcal calibrate``: from event files to a result folder."""

from __future__ import annotations

from ...filtering.settings import Settings
from ...schemas.storage.publish import check_destination, publish_folder
from ...transforms.procedures.calibration import calibration
from ..inputs import Inputs, fitted_to, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options
from ..results import summarise, write_calibration
from ..running.passes import Execution
from ..summary import Summary


def calibrate(
    inputs: Inputs, output: str, settings: Settings, execution: Execution, overwrite: bool = False
) -> Summary:
    check_destination(output, overwrite)
    files = inputs.files()
    inputs, conditions, settings = inputs.open(settings)
    work = inputs.plan(files, conditions)
    conditions, settings = fitted_to(conditions, settings, work)

    with execution.open(output) as passes:
        result, work = without_damaged_files(
            lambda plan: passes.run(calibration(conditions, settings), plan.pieces, plan.options),
            work,
            inputs.skip_bad_files,
        )
    warnings = [*conditions.warnings, *reading_warnings(work), *result.warnings]
    record = {
        "inputs": described_inputs(files, inputs.conditions, work.skipped),
        "options": described_options(settings, work.options),
        "runner": passes.runner.name,
        "passes": passes.made,
        "warnings": warnings,
    }
    with publish_folder(output, overwrite) as folder:
        write_calibration(result, folder, "calibrate", record)
    return summarise(result, output, warnings)
