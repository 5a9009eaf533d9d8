"""From learned models to the results of a calibration: shapes, OFCs, verdicts and columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..cells import Cells
from ..quality import scale
from ..quality.judge import judge_q2, verdict_steps
from ..settings import Settings
from ..shape.learn import Learned
from ..status import Outcome, is_corrected
from ..sums.cell_sums import Arrays, add_rows
from ..sums.columns import Counts, Moments, Trend
from ..sums.drawn import drawn_pulses
from ..sums.steps import FillHistogram, Step
from . import event_kernel as kernel
from .learning.memory import DRAW
from .learning.reference import Placed, aligned_input, delayed, place
from .learning.sums import ModelSums, SumVerdicts, fit_drawn
from .learning.teacher import Teacher, in_threads
from .learning.train import amplitude_bands, band_medians
from .learning.update import symmetric
from .stored import as_columns
from .templates import MEANS, Templates
from .weights import chi2_median, outlier_cut

#: How many pulses the constants keep of each cell, and at how many amplitudes they state Q².
SHOWN, BANDS = 12, 8
#: The sums that judge a model. In a pass and in state their names begin with ``model_``.
JUDGING = ("selected", "after", "after_total", "bands", "growth", "trend")


def judging_steps(teacher: Teacher, model: Templates) -> tuple[Step, ...]:
    """Return the steps that follow the fit of each event, and give the `JUDGING` sums."""
    cells, selecting = teacher.cells, teacher.start.estimator.filter
    (bands,), _ = verdict_steps(cells, selecting, model.ndf.clip(1))  # type: ignore[arg-type]
    limits = np.nan_to_num(bands.limits, nan=1.0)  # type: ignore[attr-defined]
    histogram = FillHistogram(teacher.settings.fine_edges, "model_after", "model_after_total")
    return histogram, SumVerdicts(limits, outlier_cut(model.ndf.clip(1)))


def with_shown_pulses(
    teacher: Teacher, model: Templates, draw: Arrays, at: np.ndarray
) -> tuple[Templates, np.ndarray]:
    """Keep a few of the pulses in the draw's rows `at`. Also return the column ``template_q2``."""

    @np.errstate(all="ignore")
    def block(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        some = model[rows]
        pulses = drawn_pulses(*(draw[name][at[rows], -1024:] for name in DRAW))
        fitted, _ = fit_drawn(some, pulses, teacher.threshold(some, rows))
        amplitude, q2 = fitted[..., kernel.AMPLITUDE], fitted[..., kernel.Q2]
        band, ratio = amplitude_bands(amplitude, BANDS), q2 / chi2_median(some.ndf.clip(1))[:, None]
        medians = [band_medians(values, band, BANDS) for values in (amplitude, ratio)]
        return np.nan_to_num(pulses[:, -SHOWN:]), np.concatenate(medians, axis=1)

    size = draw["model_sample"][:1, -1024:].size
    pulses, q2 = map(np.concatenate, zip(*in_threads(block, len(model), size), strict=True))
    return replace(model, pulses=pulses), q2


@np.errstate(all="ignore")
def shape_error(model: Templates, sums: ModelSums, factor: np.ndarray) -> np.ndarray:
    """Return the statistical error (n, N) of T at the samples, for the reference pulse.

    The noise counts as in a weighted mean, of the events that arrive within about one knot of
    each other. The variation counts as in a plain mean.
    """
    means = symmetric(sums.information.sum(axis=1)[:, :6], MEANS)
    means[:, 1:, 1:] += 1e-9 * means[:, :1, :1] * np.eye(2)
    means[~(means[:, 0, 0] > 0)] = np.eye(MEANS)
    share = np.maximum(1, 2 * model.phase_coverage)
    per_weight = np.linalg.inv(means)[:, 0, 0] * share * factor**2
    modes = model.modes(np.arange(len(model)), model.times)
    noise = np.einsum("nii->ni", model.covariance) * per_weight[:, None]
    return np.sqrt(noise + (modes**2).sum(axis=1) / sums.used[:, None])


@dataclass(frozen=True)
class Published:
    """The cells that publish a model, as `rows` of a `Teacher`, with a row each in the rest.

    A cell whose `outcome` is not a corrected one keeps the model of its input, with its shape.
    """

    rows: np.ndarray
    placed: Placed
    error: np.ndarray
    outcome: np.ndarray
    warnings: list[str]

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls,
        teacher: Teacher,
        anchor: Templates,
        sums: ModelSums,
        draw: Arrays,
        seen: np.ndarray,
        fixed: np.ndarray,
    ) -> Published:
        """Take the last step. `seen` counts the pulses, and `fixed` are the outcomes so far."""
        settings, given = teacher.settings, teacher.given
        placed = place(teacher, teacher.conclude(anchor, sums, draw))
        model, enough = placed.model, seen >= settings.min_events
        sound = np.isfinite(model.curves).all(axis=(1, 2)) & (placed.factor > 0) & (model.ndf > 0)
        learned = anchor.present & sound & enough & (sums.used >= settings.min_events / 2)
        stays = (
            given.present & ~learned & ~is_corrected(fixed) & (given.terms <= teacher.asked).all(1)
        )
        kept, rows = np.flatnonzero(stays), np.flatnonzero(learned | stays)
        error = shape_error(anchor, sums, placed.factor)
        placed.aligned[kept] = aligned_input(teacher[kept])
        placed = Placed(model.with_rows(kept, given[kept]), *placed[1:])
        warnings = []
        if not settings.terms.auto and (failed := int((enough & ~learned).sum())):
            warnings.append(
                f"--model {settings.model} could not be learned in {failed:,} cells with enough "
                "pulses, which keep a fixed shape (the column 'terms' says which). Their records "
                "are too short for this fit, or their pulses are unlike each other or the "
                "prediction."
            )
        some = Placed(placed.model[rows].trimmed(), *(part[rows] for part in placed[1:]))
        outcome = np.where(learned, Outcome.OK, fixed).astype(fixed.dtype)
        return cls(rows, some, error[rows], outcome[rows], warnings)

    def results(
        self,
        cells: Cells,
        learned: Learned,
        teacher: Teacher,
        rows: np.ndarray,
        judging: Arrays,
        draw: Arrays,
    ) -> Learned:
        """Return the fixed results of all `cells`, with those of the models in their place.

        `rows` are the teacher's among the cells, and `judging` has the sums of `judging_steps`.
        """
        teacher, rows, settings = teacher[self.rows], rows[self.rows], teacher.settings
        model, q2 = with_shown_pulses(teacher, self.placed.model, draw, self.rows)
        learned = self._judged(learned, teacher, rows, judging)
        learned = self._with_shapes(cells, learned, settings, rows, draw["model_hashes"].shape[1])
        columns, ndf = dict(learned.columns), np.full(len(cells), learned.filter.ndf)
        stated = cells.carried.get("sample_times")
        columns["sample_times"] = (
            np.full(cells.shape.shape, np.nan) if stated is None else stated.copy()
        )
        for name, values in (as_columns(model) | {"template_q2": q2}).items():
            columns[name] = np.full((len(cells), *values.shape[1:]), np.nan)
            columns[name][rows] = values
        columns["sample_times"][rows], columns["terms"][rows], ndf[rows] = (
            model.times,
            model.names,
            model.ndf,
        )
        return replace(learned, columns=columns, ndf=ndf)

    def _judged(
        self, learned: Learned, teacher: Teacher, rows: np.ndarray, judging: Arrays
    ) -> Learned:
        """Put the model's counts, histograms, verdicts and outcomes in place of the fixed ones."""
        settings, model = teacher.settings, self.placed.model
        sums, verdicts = dict(learned.sums), {n: v.copy() for n, v in learned.verdicts.items()}
        own = {name.removeprefix("model_"): array for name, array in judging.items()}
        for name in JUDGING[1:]:
            sums[name] = sums[name].copy()
            sums[name][rows] = 0
            sums[name] = add_rows(sums[name], rows, own[name])
        sums["counts"], sums["moments"] = sums["counts"].copy(), sums["moments"].copy()
        counts = Counts.of(sums["counts"])
        more_selected, more_used = own.get("unjudged", np.zeros((1, 2), np.int64)).T
        selected = own["selected"] + more_selected
        # Each mean of Q² stays that of the events in its histogram.
        sums["before_total"] = sums["before_total"].copy()
        sums["before_total"][rows] *= selected / np.maximum(counts.selected[rows], 1)
        sums["after_total"][rows] *= selected / np.maximum(own["selected"], 1)
        counts.selected[rows] = selected
        Moments.of(sums["moments"]).used[rows] = Trend.of(own["trend"]).used + more_used

        judged = (self.outcome == Outcome.OK) & (own["selected"] >= max(settings.min_events, 20))
        for ndf in np.unique(model.ndf).tolist():
            some = np.flatnonzero(model.ndf == ndf)
            given = teacher.cells[some], {name: array[some] for name, array in own.items()}
            for name, values in judge_q2(*given, ndf, judged[some], settings).items():
                verdicts[name][rows[some]] = values
        outcome, by_peak = (
            learned.outcome.copy(),
            self.placed.by_peak & (self.outcome == Outcome.OK),
        )
        outcome[rows] = np.where(by_peak, Outcome.SCALED_TO_PEAK, self.outcome)
        return replace(learned, outcome=outcome, sums=sums, verdicts=verdicts)

    @np.errstate(all="ignore")
    def _with_shapes(
        self, cells: Cells, learned: Learned, settings: Settings, rows: np.ndarray, places: int
    ) -> Learned:
        """Make `shape`, `derivative` and the OFCs those of the reference time and amplitude."""
        new, shapes = np.flatnonzero(is_corrected(self.outcome)), learned.shapes
        model, at = self.placed.model[new], rows[new]
        shapes.shape[at], slope = (delayed(model, np.zeros(len(new)), order) for order in (0, 1))
        is_known = model.timed[:, None] | np.isfinite(cells.derivative[at])
        shapes.derivative[at], shapes.psi_error[at] = (
            np.where(is_known, slope, np.nan),
            self.error[new],
        )
        offset, moving = self.placed.time_offset[new], at[model.arrival]
        scatter = np.ptp(model.typical, axis=1) / 2 / np.sqrt(np.minimum(model.events, places))
        shapes.time_offset[at], shapes.derivative_corrected[moving] = offset, True
        shapes.time_offset_error[at] = np.where(np.isnan(offset), np.nan, scatter)
        # The shape moves with its time origin, where that was measured.
        blur = np.nan_to_num(slope) * (scatter * self.placed.absorbed[new])[:, None]
        shapes.psi_error[at] = np.hypot(shapes.psi_error[at], blur)

        final = cells.filter(shapes.shape, shapes.derivative)
        first = scale.FirstPrediction.of(cells, final if settings.flat else cells.filter())
        applied = scale.lambda_factor(cells, first, settings)[at, None]
        shapes.psi[at] = shapes.shape[at] / applied - (1.0 if settings.flat else cells.shape[at])
        if "psi_error_noise" in learned.columns:
            of_noise_run = np.nan_to_num(learned.columns["psi_error_noise"][at])
            shapes.psi_error[at] = np.hypot(shapes.psi_error[at], of_noise_run)
        aligned = shapes.shape.copy()
        aligned[rows] = self.placed.aligned
        given = (aligned, shapes.psi_error, is_corrected(learned.outcome), settings)
        return replace(
            learned,
            filter=final,
            columns=learned.columns | scale.scale_columns(cells, first, *given),
        )
