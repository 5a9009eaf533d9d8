"""``ofcal calibrate``: from event files to a result folder."""

from __future__ import annotations

from dataclasses import replace

from ...filtering.settings import Settings
from ...schemas.conditions.coverage import coverage_of
from ...schemas.conditions.timeline import pins
from ...schemas.errors import OfcalError
from ...schemas.storage.publish import check_destination, publish_folder
from ...schemas.storage.urls import redact
from ...transforms.procedures.calibration import calibration
from ..inputs import Inputs, fitted_to, reading_warnings, without_damaged_files
from ..manifest import described_inputs, described_options
from ..publishing import Target, check_target, publish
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
    target: Target | None = None,
) -> Summary:
    check_destination(output, overwrite)
    refuse_with_conditions(inputs, overrides)
    files, setup, given = inputs.files(), None, inputs.conditions
    marks = pins(given, files, inputs.options)
    inputs = replace(inputs, conditions=[path + m for path, m in zip(given, marks, strict=True)])
    if not inputs.conditions:
        setup = set_up(inputs, files, settings, overrides, execution.workers)
        inputs, settings = setup.applied(inputs, settings)
    inputs, conditions, settings = inputs.open(settings)
    work = inputs.plan(files, conditions)
    conditions, settings = fitted_to(conditions, settings, work)
    coverage = coverage_of(work.pieces, work.options)
    if target:
        check_target(target, coverage)

    with execution.open(output) as passes:
        result, work = without_damaged_files(
            lambda plan: passes.run(calibration(conditions, settings), plan.pieces, plan.options),
            work,
            inputs.skip_bad_files,
        )
    if work.skipped:
        coverage = coverage_of(work.pieces, work.options)
    warnings = [*conditions.warnings, *reading_warnings(work), *(setup.warnings if setup else ())]
    warnings += result.warnings
    record = {
        "inputs": described_inputs(files, given, work.skipped, inputs.phase, conditions.origins),
        "coverage": coverage.described(),
        "options": described_options(settings, work.options),
        **({"setup": setup.record} if setup else {}),
        "runner": passes.runner.name,
        "passes": passes.made,
        "warnings": warnings,
    }
    with publish_folder(output, overwrite) as folder:
        write_calibration(result, folder, "calibrate", record)
    summary = summarise(result, output, warnings)
    try:
        published = publish(output, target) if target else Summary([])
    except OfcalError as error:
        raise OfcalError(
            f"{error} The result is whole, in {redact(output)}: add it with ofcal publish."
        ) from None
    lines = [*(setup.lines if setup else ()), *summary.lines, *published.lines]
    return Summary(lines, [*summary.warnings, *published.warnings], summary.status)
