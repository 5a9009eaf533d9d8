"""The last step of learning one fixed shape: bad cells, verdicts, the scale and the errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..cells import Cells
from ..ofc import Filter
from ..pileup.learning import allow_for_luminosity
from ..settings import Settings
from ..shape.solution import Shapes
from ..status import Outcome, is_corrected, is_excluded
from ..sums.cell_sums import Arrays
from ..sums.columns import Counts
from ..sums.drawn import Draw
from . import noise_run, scale, verdicts
from .advice import Term, helpful_terms, spread_in_time, time_follows_amplitude
from .bands import q2_growth
from .fitted import FittedDraw, FittedRecords, fitted_by_filter
from .judge import MANY_OUTLIERS, judge_q2, with_inverted_cells

Drawn = Draw
#: Drawn pulses are looked at in at most this many of the cells that fail.
MOST_ADVISED = 4000


@dataclass(frozen=True)
class Conclusion:
    """The fields of `Learned` that have the same names."""

    outcome: np.ndarray
    filter: Filter
    verdicts: Arrays
    columns: Arrays
    draws: tuple[FittedDraw, ...]


def conclude(
    cells: Cells,
    selecting: Filter,
    shapes: Shapes,
    final: Filter,
    outcome: np.ndarray,
    sums: Arrays,
    settings: Settings,
    drawn: Draw | None = None,
) -> Conclusion:
    """Judge the cells, and make `shapes` those that are published.

    Parameters
    ----------
    selecting, final
        The filter of the `Estimator`, and that of `shapes` in the corrected cells.
    sums
        All sums, those of `verdict_steps` and of earlier runs included.
    """
    counts, was_corrected = Counts.of(sums["counts"]), is_corrected(outcome)
    outcome = with_inverted_cells(outcome, sums)
    judged = ~is_excluded(outcome) & (counts.selected >= max(settings.min_events, 20))
    # Q² of these is under other constants than they publish, or is not that of their pulses.
    judged &= ~np.isin(outcome, (Outcome.MOVED, Outcome.NOT_IN_FORCE, Outcome.INVERTED))
    gaussian = np.isnan(noise_run.pileup_kurtosis(cells))
    outcome[verdicts.has_excess_noise(sums, settings.fine_edges, final.ndf, judged & gaussian)] = (
        Outcome.NOISY
    )
    judged &= ~is_excluded(outcome) & (final.problem == 0)
    found = judge_q2(cells, sums, final.ndf, judged, settings, final)
    spread, jitters = spread_in_time(selecting, sums["moments"])
    found["spread_in_time"] = judged & spread
    if shapes.derivative_corrected.any():
        walks = shapes.derivative_corrected & time_follows_amplitude(selecting, sums)
        for name in ("amplitude_dependent", "bends"):
            found[name] = found[name] | walks & found["amplitude_tested"]
    if settings.refine:  # Outliers that stay in the sums would pass for any of the terms.
        found["suggested_model"] = _advice(cells, final, sums, found, jitters, settings, drawn)

    mended, found["pileup_changed"] = allow_for_luminosity(cells, final, shapes, sums["trend"])
    corrected = is_corrected(outcome)
    shapes.keep_input(~corrected, cells)
    first = scale.FirstPrediction.of(cells, final if settings.flat else selecting)
    columns = _with_noise_run_errors(cells, selecting, shapes, sums, settings)
    if rescaled := bool(settings.lam or first.inherited.any()):
        factor = _rescale(cells, first, shapes, final, corrected, settings)
        if columns:
            columns["psi_error_noise"] *= factor[:, None]
    changed = mended | (was_corrected != corrected) | (outcome == Outcome.NO_FILTER)
    if rescaled or changed.any():
        final = cells.filter(shapes.shape, shapes.derivative)
    columns |= scale.scale_columns(
        cells, first, shapes.shape, shapes.psi_error, corrected, settings
    )
    draws = () if drawn is None else (_fitted_draw(drawn, final, found["q2_cut"]),)
    return Conclusion(outcome, final, found, columns, draws)


def _fitted_draw(drawn: Draw, final: Filter, cut: np.ndarray) -> FittedDraw:
    def fit(rows: np.ndarray, places: int) -> FittedRecords:
        samples, order = drawn(rows)[:, -places:], drawn.order(rows)[:, -places:]
        samples[np.isinf(samples).any(axis=2)] = np.nan  # Too large for a draw's single precision.
        return fitted_by_filter(final[rows], cut[rows], samples, order)

    return FittedDraw(np.arange(len(cut)), drawn.taken.shape[1], fit)


def _advice(
    cells: Cells,
    final: Filter,
    sums: Arrays,
    found: Arrays,
    jitters: np.ndarray,
    settings: Settings,
    drawn: Draw | None,
) -> np.ndarray:
    """Return the `Term`s that would help each cell in which the shape fails."""
    dependent = found["judged"] & found["amplitude_dependent"] & ~found["pedestal_off"]
    fails = found["judged"] & (~found["chi2_restored"] | (found["q2_tail"] > MANY_OUTLIERS))
    fails &= (
        ~found["pedestal_off"] & ~found["noise_off"] & np.isnan(noise_run.pileup_kurtosis(cells))
    )
    terms = (found["spread_in_time"] | fails & jitters) * Term.ARRIVAL
    rows = np.flatnonzero(fails)
    if drawn is not None and len(rows) and final.ndf + cells.fit.time > 1:
        rows, (power, error) = rows[:: len(rows) // MOST_ADVISED + 1], q2_growth(sums)
        grows = ~(power < np.maximum(0.15, 2 * error))
        for part in np.array_split(rows, len(rows) * cells.shape.shape[1] // 4000 + 1):
            terms[part] |= helpful_terms(cells[part], final[part], drawn.usual()(part), grows[part])
    # Where only the largest pulses misfit, few of them are drawn. Variation then puts them just
    # beyond the cut, while a non-linearity bends the mean of the samples, or sets in sharply.
    rows = np.flatnonzero(dependent & (terms == 0))
    sharp = verdicts.has_far_tail(sums["after"][rows], settings.fine_edges, final.ndf)
    terms[rows] = np.where(found["bends"][rows] | sharp, Term.NONLINEAR, Term.VARIATION)
    return terms


def _with_noise_run_errors(
    cells: Cells, selecting: Filter, shapes: Shapes, sums: Arrays, settings: Settings
) -> Arrays:
    """Add the noise run's share to `shapes.psi_error`, and return the columns that state it."""
    rows = np.flatnonzero(np.isfinite(noise_run.noise_records(cells) + shapes.psi_error[:, 0]))
    if not len(rows):
        return {}
    error, of_scale = np.full(shapes.shape.shape, np.nan), np.full(len(cells), np.nan)
    for part in np.array_split(rows, len(rows) * cells.shape.shape[1] // 100_000 + 1):
        own = {name: sums[name][part] for name in ("moments", "trend", "bands")}
        given = (cells[part], selecting[part], shapes.shape[part])
        error[part] = np.nan_to_num(noise_run.shape_error(*given, own, settings), posinf=0)
        if settings.flat:
            given = (given[0], given[0].flat_filter(), given[2])
        of_scale[part] = noise_run.scale_error(*given)
    shapes.psi_error[rows] = np.hypot(shapes.psi_error[rows], error[rows])
    return {"psi_error_noise": error, "amplitude_scale_error": of_scale}


def _rescale(
    cells: Cells,
    first: scale.FirstPrediction,
    shapes: Shapes,
    final: Filter,
    corrected: np.ndarray,
    settings: Settings,
) -> np.ndarray:
    """Put the corrected shapes on the scale of the chain and of λ. Return the factor on each."""
    columns, factor = scale.anchored(cells, first, final.columns, settings)
    shapes.psi[corrected] += (columns[:, 0] - shapes.shape)[corrected]
    step = scale.lambda_factor(cells, first, settings)[:, None]
    derivative = -columns[:, 1] if cells.fit.time else shapes.derivative
    shapes.shape[corrected] = (step * columns[:, 0])[corrected]
    shapes.derivative[corrected] = (step * derivative)[corrected]
    factor = np.where(corrected, factor * step[:, 0], 1)
    shapes.psi_error *= factor[:, None]
    return factor
