"""What is known of some cells before they have a model, and how the learning starts from that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...cells import Cells
from ...compiled import kernels
from ...pileup.learning import less_mean_record
from ...settings import Settings
from ...shape import flat_start
from ...shape.solution import Shapes
from ...shape.start import Start
from ...sums.blocks import in_blocks
from ...sums.request import SumRequest, selection_table
from ...sums.steps import Step
from ..arrays import filled, interpolate, quantiles, quotient, widened
from ..draw import ModelDraw
from ..start import at_samples, fine_pulse, sample_times, through_samples
from ..stored import templates_of
from ..templates import MEANS, Templates, height_of
from .choose import arrival_helps
from .from_draw import DrawnPulses, learn_from_draw
from .misfit import are_good, median_excess

#: Fewer events than this teach no model, whatever ``--min-events`` says.
LEAST_EVENTS = 8
#: A cell without a template draws the records whose range is at least this many σ.
LEAST_RANGE = 8.0
#: A flat start aligns this many pulses for its first template.
ALIGNED = 256


@dataclass(frozen=True)
class Known:
    """n cells that may get a model.

    Attributes
    ----------
    rough
        The same cells with the best fixed shape and derivative that are known, or NaN.
    """

    cells: Cells
    rough: Cells
    start: Start
    times: np.ndarray
    settings: Settings

    @classmethod
    def of(
        cls, cells: Cells, start: Start, settings: Settings, fixed: Shapes | None = None
    ) -> Known:
        """`fixed` are the fixed shapes, if they have been learned."""
        shape, derivative = (fixed or cells).shape, (fixed or cells).derivative
        if settings.flat:
            seeds = start.estimator.shape
            seeds = np.where(np.ptp(seeds, axis=1, keepdims=True) > 0, seeds, np.nan)
            own = fixed is not None and (shape != cells.shape).any(axis=1, keepdims=True)
            own = own & np.isfinite(shape).all(axis=1, keepdims=True)
            shape, derivative = np.where(own, shape, seeds), np.where(own, derivative, np.nan)
            height = height_of(shape, cells.fit)[:, None]
            shape, derivative = quotient(shape, height), quotient(derivative, height)
        times = sample_times(cells, settings.period, settings.has_chosen("period"))
        rough = replace(cells, shape=shape, derivative=derivative)
        return cls(cells, rough, start, times, settings)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray | slice) -> Known:
        parts = (self.cells[rows], self.rough[rows], self.start[rows], self.times[rows])
        return Known(*parts, self.settings)

    def threshold(self, model: Templates) -> np.ndarray:
        """Return the thresholds in amplitude for models of these cells.

        The flat filter's scale can be far from the pulse's height, so there the height counts.
        """
        per_height = quotient(1, model.usual_height, 1) if self.settings.flat else 1
        return self.start.estimator.threshold * per_height

    @property
    def asked(self) -> np.ndarray:
        """The terms of ``--model``, as in `Templates.terms`."""
        terms = self.settings.terms
        return np.array([terms.arrival, terms.nonlinear, terms.variation])

    @cached_property
    def given(self) -> Templates:
        """The models that the conditions carry."""
        found = None if self.settings.flat else templates_of(self.cells)
        return Templates.blank(self.cells, self.times) if found is None else found

    @cached_property
    def _interpolated(self) -> Templates:
        return through_samples(self.rough if self.settings.flat else self.cells, self.times)

    @cached_property
    def prediction(self) -> Templates:
        """The input's pulse, where it has a derivative; with `arrival` if it is finely sampled."""
        if self.settings.flat:
            return Templates.blank(self.cells, self.times)
        fine, pulse = fine_pulse(self.cells), self._interpolated
        is_fine = np.zeros((len(self), 1), bool) if fine is None else fine.has[:, None]
        knows = is_fine | np.isfinite(self.cells.derivative).all(axis=1, keepdims=True)
        return replace(pulse, knots=pulse.knots * knows, terms=pulse.terms & is_fine)

    @cached_property
    def moving(self) -> Templates:
        """The start of a model with `arrival`. A fixed shape is smeared by the times."""
        plain, rows = self._interpolated, np.flatnonzero(self.given.arrival)
        if not len(rows):
            return plain
        given, searched = self.given[rows], plain.arrivals[rows]
        arrivals = np.copysign(np.maximum(abs(searched), abs(given.arrivals)), searched)
        curves = widened(given.curves[:, :1], (MEANS, 0))
        return plain.with_rows(
            rows, replace(plain[rows], knots=given.knots, curves=curves, arrivals=arrivals)
        )

    @cached_property
    def still(self) -> Templates:
        """The start of a model without `arrival`."""
        return at_samples(self.rough, self.times)

    def first_templates(self) -> Templates:
        """Return the templates that select the pulses to draw."""
        return self.moving if self.settings.terms.arrival else self.still

    def request(self, model: Templates, *steps: Step) -> SumRequest:
        """Return a pass whose first step fits the events to these models, and so selects them.

        Cells without a template select by height, as a flat start does.
        """
        cells, settings = self.cells, self.settings
        least = max(settings.threshold, LEAST_RANGE) * cells.threshold_unit
        height = np.where(model.present, 0, least)
        height[np.isinf(self.start.selection[:, kernels.THRESHOLD])] = np.inf
        no_filter, rails = np.zeros(cells.shape.shape), cells.rails(settings)
        selection = selection_table(no_filter, cells.pedestal, height, settings.sign, rails)
        request = SumRequest(selection, steps, settings.sign, kernels.BY_RANGE)
        return less_mean_record(request, cells)

    def learn(self, draw: ModelDraw, complete: np.ndarray) -> Templates:
        """Learn a model of each cell from its draw. Under `auto` some get none.

        `complete` says where the draw holds all the pulses that there are.
        """
        # Most steps work on the few cells that have not settled, so the blocks are large.
        size = (draw.values_each() + self.times.shape[1] ** 3) // 3
        parts = in_blocks(lambda b: self[b]._learn(draw.pulses(b), complete[b]), len(self), size)
        return Templates.join(parts)

    def _learn(self, pulses: np.ndarray, complete: np.ndarray) -> Templates:
        drawn = DrawnPulses(pulses, self.start.estimator.threshold, complete, self.prediction)
        start, model = self._starts(drawn), Templates.blank(self.cells, self.times)
        able = start.present & start.terms.any(axis=1) & (drawn.events >= LEAST_EVENTS)
        if not len(rows := np.flatnonzero(able & (start.ndf > 0))):
            return model
        learned = learn_from_draw(start[rows], drawn[rows], self.settings.terms.auto)
        kept = np.flatnonzero(learned.terms.any(axis=1))
        return model.with_rows(rows[kept], learned[kept])

    def _starts(self, drawn: DrawnPulses) -> Templates:
        """Return the templates to start from, with the terms that are to be tried."""
        moving, still = self.moving, self.still
        if self.settings.flat:
            unknown = np.full(self.times.shape, np.nan)
            aligned = replace(self.cells, shape=self._aligned(drawn.pulses), derivative=unknown)
            moving, lacking = through_samples(aligned, self.times), np.flatnonzero(~still.present)
            still = still.with_rows(lacking, at_samples(aligned, self.times)[lacking])
        terms = np.tile(self.asked, (len(self), 1))
        if self.settings.terms.auto:
            fitted = drawn.fit(moving)
            usual = filled(quantiles(fitted.amplitude, 0.5), 1).T.repeat(3, axis=1)
            rough = replace(moving, amplitudes=usual)
            good = are_good(replace(rough, excess=median_excess(rough, fitted)), fitted)
            terms[:, 0] = arrival_helps(moving, fitted, good) & (moving.ndf > 0)
        rows = np.flatnonzero(terms[:, 0])
        return replace(still.with_rows(rows, moving[rows]), terms=terms)

    def _aligned(self, pulses: np.ndarray) -> np.ndarray:
        """Return the median pulse, after moving each to the same time of half its height."""
        pulses = pulses[:, -ALIGNED:]
        n, places, size = pulses.shape
        values, times = filled(pulses).reshape(-1, size), self.times.repeat(places, axis=0)
        crossing = half_height_times(times, values, self.cells.fit.pedestal).reshape(n, places)
        delay = filled(crossing - quantiles(crossing, 0.5).T).reshape(-1, 1)
        moved = interpolate(times + delay, times, values).reshape(pulses.shape)
        taken = np.isfinite(pulses[..., 0]) & (np.ptp(moved, axis=2) > 0) & (moved.max(axis=2) > 0)
        shape = flat_start.seed_shapes(self.cells, taken, moved)
        return quotient(shape, height_of(shape, self.cells.fit)[:, None])


def half_height_times(times: np.ndarray, records: np.ndarray, has_level: bool) -> np.ndarray:
    """Return when each record (e, N) last rises through half its height; NaN if it never does."""
    index = np.arange(records.shape[1])
    rising = index <= records.argmax(axis=1)[:, None]
    base = np.where(rising, records, np.inf).min(axis=1) * has_level
    half = (records.max(axis=1) + base) / 2
    below = np.where(rising & (records < half[:, None]), index, -1).max(axis=1)
    edge = below.clip(0, len(index) - 2)[:, None] + [0, 1]
    (t0, t1), (v0, v1) = (np.take_along_axis(a, edge, axis=1).T for a in (times, records))
    return np.where(below >= 0, t0 + quotient(half - v0, v1 - v0) * (t1 - t0), np.nan)
