"""What the learning knows of some cells before it has a model, and how it starts from that."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ...cells import Cells
from ...compiled import kernels
from ...pileup.learning import less_mean_record
from ...quality.judge import MANY_OUTLIERS
from ...settings import Settings
from ...shape import flat_start
from ...shape.start import Start
from ...sums.blocks import usable_cores
from ...sums.cell_sums import Arrays
from ...sums.drawn import drawn_pulses
from ...sums.request import SumRequest, selection_table
from ...sums.steps import Step
from .. import event_kernel as kernel
from .. import spline
from ..start import at_samples, fine_pulse, sample_times, through_samples
from ..stored import templates_of
from ..templates import MEANS, Templates
from .choose import choose_terms
from .knots import guide_on_knots
from .level import with_true_level
from .sums import FitTemplates, ModelSums
from .train import Drawn, quantiles, train
from .update import conclude

Result = TypeVar("Result")

#: The draws of all cells hold about this many samples, and that of one cell at most this many.
ALL_DRAWN, MOST_DRAWN = 14_000_000, 140_000
#: Fewer events than this teach no model, whatever ``--min-events`` says.
LEAST_EVENTS = 8


def places_for(cells: int, n_samples: int) -> int:
    """Return how many pulses to draw of each cell: a power of two from 64 to 8192."""
    values = min(ALL_DRAWN // max(cells, 1), MOST_DRAWN)
    return 1 << min(max((values // n_samples).bit_length() - 1, 6), 13)


def in_threads(work: Callable[[np.ndarray], Result], cells: int, size: int) -> list[Result]:
    """Work on blocks of row numbers, each of `size` values a cell. The kernels release the GIL."""
    parts = np.array_split(np.arange(cells), min(cells * size // 400_000 + 1, max(cells, 1)))
    with ThreadPoolExecutor(min(usable_cores(), 8, len(parts))) as pool:
        return list(pool.map(work, parts))


def _height(cells: Cells, pulse: np.ndarray) -> np.ndarray:
    height = np.ptp(pulse, axis=1) if cells.fit.pedestal else abs(pulse).max(axis=1)
    return np.where(height > 0, height, np.nan)


@dataclass(frozen=True)
class Teacher:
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
        cls,
        cells: Cells,
        start: Start,
        settings: Settings,
        learned: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Teacher:
        """`learned` are the fixed shapes and derivatives, if they have been learned."""
        shape, derivative = learned or (cells.shape, cells.derivative)
        if settings.flat:
            seeds = start.estimator.shape
            seeds = np.where(np.ptp(seeds, axis=1, keepdims=True) > 0, seeds, np.nan)
            own = learned is not None and (shape != cells.shape).any(axis=1, keepdims=True)
            own = own & np.isfinite(shape).all(axis=1, keepdims=True)
            shape, derivative = np.where(own, shape, seeds), np.where(own, derivative, np.nan)
            height = _height(cells, shape)[:, None]
            shape, derivative = shape / height, derivative / height
        times = sample_times(cells, settings.period, settings.has_chosen("period"))
        return cls(
            cells, replace(cells, shape=shape, derivative=derivative), start, times, settings
        )

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> Teacher:
        parts = (self.cells[rows], self.rough[rows], self.start[rows], self.times[rows])
        return Teacher(*parts, self.settings)

    @np.errstate(all="ignore")
    def threshold(self, model: Templates, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the thresholds in amplitude for the models of some rows.

        The flat filter's scale can be far from the pulse's height, so there the height counts.
        """
        threshold = self.start.estimator.threshold[rows]
        if not self.settings.flat:
            return threshold
        pulse = model.shape(np.arange(len(model)), model.times - model.usual_time[:, None])
        return threshold / np.nan_to_num(_height(self.cells, pulse), nan=1.0)

    @property
    def asked(self) -> np.ndarray:
        terms = self.settings.terms
        return np.array([terms.arrival, terms.nonlinear, terms.variation])

    @cached_property
    def given(self) -> Templates:
        """The models that the conditions carry."""
        found = None if self.settings.flat else templates_of(self.cells)
        return Templates.blank(self.cells, self.times) if found is None else found

    @cached_property
    def _predicted(self) -> Templates:
        return through_samples(self.rough if self.settings.flat else self.cells, self.times)

    @cached_property
    def guide(self) -> Templates:
        """The prediction, where it has a derivative; with `arrival` if it is finely sampled."""
        if self.settings.flat:
            return Templates.blank(self.cells, self.times)
        fine, predicted = fine_pulse(self.cells), self._predicted
        is_fine = np.zeros((len(self), 1), bool) if fine is None else fine[0][:, None]
        knows = is_fine | np.isfinite(self.cells.derivative).all(axis=1, keepdims=True)
        return replace(predicted, knots=predicted.knots * knows, terms=predicted.terms & is_fine)

    @cached_property
    def moving(self) -> Templates:
        """The start of a model with `arrival`. A fixed shape is smeared by the times."""
        plain, rows = self._predicted, np.flatnonzero(self.given.arrival)
        if not len(rows):
            return plain
        given = self.given[rows]
        arrivals = np.maximum(abs(plain.arrivals[rows]), abs(given.arrivals)) * [-1, -1, 1, 1]
        curves = spline.widened(given.curves[:, :1], (MEANS, 0))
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

    def request(self, model: Templates, task: int, *steps: Step) -> SumRequest:
        """Return a pass that fits every event, and takes those above threshold through the steps.

        Cells without a template select by height, as a flat start does.
        """
        cells, settings = self.cells, self.settings
        height = np.where(model.present, 0, max(settings.threshold, 8) * cells.threshold_unit)
        height[np.isinf(self.start.selection[:, kernels.THRESHOLD])] = np.inf
        no_filter, rails = np.zeros(cells.shape.shape), cells.rails(settings)
        selection = selection_table(no_filter, cells.pedestal, height, settings.sign, rails)
        fit = FitTemplates(*model.packed(self.threshold(model)), task)
        request = SumRequest(selection, (fit, *steps), settings.sign, kernels.BY_RANGE)
        return less_mean_record(request, cells)

    def teach(self, draw: Arrays, is_all: np.ndarray, doubted: bool = True) -> Templates:
        """Learn a model of each cell from its ``model_sample``. Under `auto` some get none."""
        hashes, sample = draw["model_hashes"], draw["model_sample"]

        def block(rows: np.ndarray) -> Templates:
            taken = hashes[rows] > 0
            filled = slice(min(int(taken.any(axis=0).argmax()), taken.shape[1] - 2) // 2 * 2, None)
            pulses = drawn_pulses(taken[:, filled], sample[rows, filled])
            return self[rows]._teach(pulses, is_all[rows], doubted)

        return Templates.join(
            in_threads(block, len(self), sample[:1].size + self.times.shape[1] ** 3)
        )

    def _teach(self, pulses: np.ndarray, is_all: np.ndarray, doubted: bool) -> Templates:
        drawn, moving, still = (
            Drawn(pulses, self.start.estimator.threshold, is_all, self.guide),
            None,
            None,
        )
        if self.settings.flat:
            aligned = replace(
                self.cells, shape=self._aligned_shape(pulses), derivative=self.times * np.nan
            )
            moving, lacking = (
                through_samples(aligned, self.times),
                np.flatnonzero(~self.still.present),
            )
            still = self.still.with_rows(lacking, at_samples(aligned, self.times)[lacking])

        def starts(rows: np.ndarray, terms: np.ndarray) -> Templates:
            moves = np.flatnonzero(terms[:, 0])
            if len(moves) == len(rows):
                return replace((moving or self.moving)[rows], terms=terms)
            start = (still or self.still)[rows]
            if len(moves):
                start = start.with_rows(moves, (moving or self.moving)[rows[moves]])
            return replace(start, terms=terms)

        terms = np.tile(self.asked, (len(self), 1))
        if self.settings.terms.auto:
            terms = choose_terms(starts, drawn, doubted)
        terms &= (self.times.shape[1] > 2 + self.cells.fit.pedestal) | ~terms[:, :1]
        terms &= np.isfinite(pulses[..., :1]).sum(axis=1) >= LEAST_EVENTS
        model, rows = Templates.blank(self.cells, self.times), np.flatnonzero(terms.any(axis=1))
        if not len(rows):
            return model
        return model.with_rows(rows, train(starts(rows, terms[rows]), drawn[rows]))

    @np.errstate(all="ignore")
    def _aligned_shape(self, pulses: np.ndarray) -> np.ndarray:
        """Return the median pulse, after moving each to the same time of half its height."""
        pulses = pulses[:, -256:]
        n, places, size = pulses.shape
        values, index = np.nan_to_num(pulses).reshape(-1, size), np.arange(size)
        times = self.times.repeat(places, axis=0)
        rising = index <= values.argmax(axis=1)[:, None]
        base = np.where(rising, values, np.inf).min(axis=1) * self.cells.fit.pedestal
        half = (values.max(axis=1) + base) / 2
        below = np.where(rising & (values < half[:, None]), index, -1).max(axis=1)
        edge = below.clip(0, size - 2)[:, None] + [0, 1]
        (t0, t1), (v0, v1) = (np.take_along_axis(a, edge, axis=1).T for a in (times, values))
        crossing = np.where(below >= 0, t0 + (half - v0) / (v1 - v0) * (t1 - t0), np.nan)
        crossing = crossing.reshape(n, places)
        delay = np.nan_to_num(crossing - quantiles(crossing, [0.5])).reshape(-1, 1)
        moved = spline.interpolate(times + delay, times, values).reshape(pulses.shape)
        shape = flat_start.seed_shapes(self.cells, np.isfinite(pulses[..., 0]), moved)
        return shape / _height(self.cells, shape)[:, None]

    def conclude(self, anchor: Templates, sums: ModelSums, draw: Arrays) -> Templates:
        """Return the models after one step from the sums of all their events."""

        def block(rows: np.ndarray) -> Templates:
            model, own, guide = anchor[rows], sums.take(rows), self[rows].guide
            model = conclude(model, own, guide_on_knots(guide, model))
            rejects = own.used < (1 - MANY_OUTLIERS) * own.totals[:, kernel.FOUND]
            varies = model.variation & ((model.ranks > 0) | (model.excess > 0) | rejects)
            if not len(some := np.flatnonzero(varies)):
                return model
            at = rows[some]
            pulses = drawn_pulses(
                draw["model_hashes"][at, -2048:], draw["model_sample"][at, -2048:]
            )
            drawn = Drawn(pulses, self.threshold(model[some], at), at >= 0, guide[some])
            return model.with_rows(some, with_true_level(model[some], drawn))

        return Templates.join(
            in_threads(
                block,
                len(self),
                2 * sums.information[:1].size + draw["model_sample"][:1, -2048:].size,
            )
        )
