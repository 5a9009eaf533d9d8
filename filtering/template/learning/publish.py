"""From the sums under a model to the results of a calibration: shapes, OFCs and columns."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...cells import Cells
from ...pooling.pulse_model import Shared
from ...quality import scale
from ...settings import Settings
from ...shape.learn import Learned
from ...status import Outcome, is_corrected
from ...sums.blocks import in_blocks
from ...sums.cell_sums import Arrays
from ..arrays import filled, quotient
from ..draw import ModelDraw, band_medians, equal_bands, fit_drawn
from ..drift import time_walk
from ..judging import fitted_draw, model_verdicts, with_model_sums
from ..q2_law import q2_quantile
from ..stored import as_columns
from ..templates import Templates
from .distribution import with_q2_table
from .errors import shape_error
from .from_draw import DrawnPulses
from .known import Known
from .misfit import are_good
from .reference import Placed, aligned_input, delayed, place
from .smoothness import Smoothness
from .sums import ModelSums
from .update import last_step

#: How many pulses the constants keep of each cell; at how many amplitudes they state the median
#: Q²; and from how many pulses.
SHOWN, BANDS, FOR_BANDS = 12, 8, 1024


def concluded(
    known: Known, base: Templates, sums: ModelSums, draw: ModelDraw, shared: Shared | None
) -> tuple[Templates, np.ndarray]:
    """Return the models after the last step, and the errors (n, N) of their reference pulses."""
    rows = np.flatnonzero(base.present & (sums.used > 0))
    error = np.full(base.times.shape, np.nan)
    if shared:
        base, error[shared.rows] = base.with_rows(shared.rows, shared.model), shared.error
        rows = np.setdiff1d(rows, shared.rows)

    def conclude(block: slice) -> Templates:
        some = rows[block]
        cells, own, model = known[some], sums.take(some), base[some]
        prior = Smoothness.of(model, cells.prediction)
        better = last_step(model, own, prior)
        drawn = DrawnPulses(draw.pulses(some), cells.threshold(better), some >= 0, cells.prediction)
        fitted = drawn.fit(better)
        used = np.where(are_good(better, fitted), fitted.amplitude, np.nan)
        error[some] = shape_error(better, own, prior, used)
        return with_q2_table(better, drawn, fitted)

    if not len(rows):
        return base, error
    size = draw.values_each() + sums.information.shape[1] * base.curves.shape[2] ** 2 // 4
    return base.with_rows(rows, Templates.join(in_blocks(conclude, len(rows), size))), error


@dataclass(frozen=True)
class Published:
    """The cells that publish a model, as `rows` of some `Known`, with a row each in the rest.

    A cell whose `outcome` is not a corrected one keeps the model of its input, with its shape.
    """

    rows: np.ndarray
    known: Known
    draw: ModelDraw
    placed: Placed
    error: np.ndarray
    outcome: np.ndarray
    warnings: list[str]
    shared: Shared | None

    @classmethod
    def of(
        cls,
        known: Known,
        base: Templates,
        sums: ModelSums,
        draw: ModelDraw,
        seen: np.ndarray,
        fixed: np.ndarray,
        shared: Shared | None = None,
    ) -> Published:
        """Take the last step. `seen` counts the pulses, and `fixed` are the outcomes so far."""
        settings, given = known.settings, known.given
        model, error = concluded(known, base, sums, draw, shared)
        placed, enough = place(known, model), seen >= settings.min_events
        sound = np.isfinite(placed.model.curves).all(axis=(1, 2)) & (placed.factor > 0)
        learned = base.present & sound & enough & (sums.used >= settings.min_events / 2)
        pooled = np.isin(np.arange(len(base)), shared.rows if shared else []) & sound & ~learned
        fixed, learned = (
            np.where(pooled, Outcome.POOLED, fixed).astype(fixed.dtype),
            learned | pooled,
        )
        stays = given.present & ~learned & ~is_corrected(fixed)
        stays &= (given.terms <= known.asked).all(axis=1)
        kept, rows = np.flatnonzero(stays), np.flatnonzero(learned | stays)
        placed.aligned[kept] = aligned_input(known[kept])
        placed = placed._replace(model=placed.model.with_rows(kept, given[kept]))
        warnings = []
        if not settings.terms.auto and (failed := int((enough & ~learned).sum())):
            warnings.append(
                f"--model {settings.model} could not be learned in {failed:,} cells with enough "
                "pulses, which keep a fixed shape (the column 'terms' says which). Their records "
                "are too short for this fit, or their pulses are unlike each other or the "
                "prediction."
            )
        outcome = np.where(learned & ~pooled, Outcome.OK, fixed).astype(fixed.dtype)[rows]
        draw, error = draw if len(rows) == len(base) else draw.take(rows), error[rows]
        error *= placed.factor[rows, None]
        placed.time_offset[pooled] = np.nan  # It would be the pool's.
        return cls(rows, known[rows], draw, placed.take(rows), error, outcome, warnings, shared)

    @property
    def model(self) -> Templates:
        return self.placed.model

    def results(self, cells: Cells, fixed: Learned, rows: np.ndarray, judging: Arrays) -> Learned:
        """Return the `fixed` results of all `cells`, with these models in the `rows`.

        `judging` has their sums of `judging.JUDGING`.
        """
        settings, model, is_ok = self.known.settings, self.model, self.outcome == Outcome.OK
        verdicts = {name: values.copy() for name, values in fixed.verdicts.items()}
        for name, own in model_verdicts(self.known.cells, model, judging, is_ok, settings).items():
            verdicts[name][rows] = own
        outcome, ndf = fixed.outcome.copy(), np.full(len(cells), fixed.filter.ndf)
        outcome[rows] = np.where(self.placed.by_peak & is_ok, Outcome.SCALED_TO_PEAK, self.outcome)
        ndf[rows] = model.ndf
        draw = fitted_draw(rows, model, self.draw, verdicts["q2_cut"][rows], settings)
        learned = replace(
            fixed,
            outcome=outcome,
            sums=with_model_sums(fixed.sums, rows, judging),
            verdicts=verdicts,
            columns=self._columns(cells, fixed.columns, rows),
            ndf=ndf,
            draws=(*fixed.draws, draw),
        )
        return self._with_shapes(cells, learned, settings, rows)

    def _columns(self, cells: Cells, fixed: Arrays, rows: np.ndarray) -> Arrays:
        """Return the columns of the constants, with those of the models."""
        size = self.draw.values_each(FOR_BANDS)
        by_amplitude = in_blocks(self._by_amplitude, len(rows), size)
        q2, walk = map(np.concatenate, zip(*by_amplitude, strict=True))
        model = replace(self.model, pulses=self.draw.sample[:, -SHOWN:].astype(float))
        columns = dict(
            fixed, sample_times=cells.column("sample_times", model.times.shape[1]).copy()
        )
        columns["sample_times"][rows], columns["terms"][rows] = model.times, model.names
        for name, values in (
            as_columns(model) | {"template_q2": q2, "template_walk": walk}
        ).items():
            columns[name] = np.full((len(cells), *values.shape[1:]), np.nan)
            columns[name][rows] = values
        return columns

    def _by_amplitude(self, block: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the columns ``template_q2`` and ``template_walk``."""
        model = self.model[block]
        tables = model.tables(self.known[block].threshold(model))
        fitted = fit_drawn(tables, self.draw.pulses(block, FOR_BANDS))
        band, ratio = (
            equal_bands(fitted.amplitude, BANDS),
            fitted.q2 / q2_quantile(model.ndf, 0.5)[:, None],
        )
        medians = [band_medians(values, band, BANDS) for values in (fitted.amplitude, ratio)]
        walk = np.full((len(model), 2), np.nan)
        rows = np.flatnonzero(model.nonlinear & model.timed & ~model.arrival)
        walk[rows] = time_walk(fitted.amplitude[rows], fitted.time[rows])
        return np.hstack(medians), walk

    def _with_shapes(
        self, cells: Cells, learned: Learned, settings: Settings, rows: np.ndarray
    ) -> Learned:
        """Make `shape`, `derivative` and the OFCs those of the reference time and amplitude."""
        new, shapes = np.flatnonzero(is_corrected(self.outcome)), learned.shapes
        placed, at = self.placed.take(new), rows[new]
        model, offset = placed.model, placed.time_offset
        shapes.shape[at], slope = (delayed(model, np.zeros(len(new)), order) for order in (0, 1))
        is_known = model.timed[:, None] | np.isfinite(cells.derivative[at])
        shapes.derivative[at] = np.where(is_known, slope, np.nan)
        shapes.derivative_corrected[at[model.arrival]] = True
        # The error of a median is about half the distance between the deciles, over √n.
        events = np.minimum(model.events, self.draw.places)
        scatter = quotient(np.ptp(model.typical, axis=1) / 2, np.sqrt(events))
        shapes.time_offset[at] = offset
        shapes.time_offset_error[at] = np.where(np.isnan(offset), np.nan, scatter)
        # The shape moves with its time origin, where that was measured.
        blur = filled(slope) * (scatter * placed.absorbed)[:, None]
        shapes.psi_error[at] = np.hypot(self.error[new], blur)
        if "psi_error_noise" in learned.columns:
            of_noise_run = filled(learned.columns["psi_error_noise"][at])
            shapes.psi_error[at] = np.hypot(shapes.psi_error[at], of_noise_run)

        final = cells.filter(shapes.shape, shapes.derivative)
        first = scale.FirstPrediction.of(cells, final if settings.flat else cells.filter())
        applied = scale.lambda_factor(cells, first, settings)[at, None]
        shapes.psi[at] = shapes.shape[at] / applied - (1.0 if settings.flat else cells.shape[at])
        aligned = shapes.shape.copy()
        aligned[rows] = self.placed.aligned
        given = (aligned, shapes.psi_error, is_corrected(learned.outcome), settings)
        columns = learned.columns | scale.scale_columns(cells, first, *given)
        return replace(learned, filter=final, columns=columns)
