"""The pulses of many cells, at any time and amplitude: s = A·T(t − τ; A) + p + n.

T = T₀ + u·T₁ + u²·T₂, where u measures the amplitude from the reference one. The covariance of n
is C + g(A)·Σ, with Σ = Σₖ vₖ(t − τ)·vₖ(t − τ)ᵀ + κ·C. See docs/explain/model.md.

`start.pulses_of` gives such an object for any conditions, whether they hold samples, a table or a
learned model.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from ..cells import Cells
from ..compiled.jit import frozen
from ..fit import TERMS, Fit
from ..ofc import whitener
from . import spline
from .arrays import filled, quotient, widened
from .event_fit import Fitted, Flag, empty_modes, fit_events
from .nodes import CELL, MEANS, MOST_INTERVALS, Tables, empty_nodes, width_for
from .q2_law import TABLE_P_VALUES, measured_p_values

__all__ = ["MEANS", "SUBDIVISIONS", "Expected", "Fitted", "Flag", "Templates"]

#: Knots lie on a lattice this much finer than the closest samples.
SUBDIVISIONS = 4
#: A record holds a pulse if it sees this share of the height that it sees at the usual time.
#: Even a pulse of 1.2 samples' width keeps more than that when it falls between two.
LEAST_HEIGHT = 0.5
#: A further column of a fit is skipped if less than this share of its length is new.
INDEPENDENT = 1e-6


class Expected(NamedTuple):
    """What the model expects of e events. Their covariance is inflation·C + modesᵀ·modes.

    Attributes
    ----------
    shape, slope
        (e, N): T and dT/dτ.
    modes
        (e, R, N), in counts.
    inflation
        (e,).
    """

    shape: np.ndarray
    slope: np.ndarray
    modes: np.ndarray
    inflation: np.ndarray


@dataclass(frozen=True)
class Templates:
    """The pulses of n cells. Times are in the unit of the derivative.

    Attributes
    ----------
    terms
        (n, 3): whether a cell has `arrival`, `nonlinear` and `variation`.
    times
        (n, N): those of the samples.
    knots, curves
        (n, k) and (n, 3 + R, k + 2): T₀, T₁, T₂ and the modes, as `spline` holds them. A cell
        without a template has no two different knots.
    excess
        (n,): κ. Without `variation` it serves only the weights of the learning.
    photon_share
        (n,): the share of the reference pulse's variation whose variance grows as A, not as A².
    tails
        (n,): 1/ν of the Student's t that describes the pulses, or 0 for a Gaussian.
    q2_table
        (n, rows, columns): see `q2_law`. It is zero where Q² is a χ².
    amplitudes
        (n, 3): the lowest, the reference and the highest. T stays constant beyond them.
    arrivals
        (n, 4): the earliest τ searched and the earliest seen, then the latest seen and searched.
    typical
        (n, 3): the first decile, the median and the last decile of τ.
    events
        (n,): how many events taught the model.
    slope
        (n, N): the derivative for the time fit of cells without `arrival`.
    whitener, levels
        (n, N, N) and (n, N): see `noise_tables`.
    pulses
        (n, ..., N): some of the cell's pulses, to be shown.
    """

    terms: np.ndarray
    times: np.ndarray
    knots: np.ndarray
    curves: np.ndarray
    excess: np.ndarray
    photon_share: np.ndarray
    tails: np.ndarray
    q2_table: np.ndarray
    amplitudes: np.ndarray
    arrivals: np.ndarray
    typical: np.ndarray
    events: np.ndarray
    slope: np.ndarray
    covariance: np.ndarray
    whitener: np.ndarray
    levels: np.ndarray
    pulses: np.ndarray
    fitted: Fit

    @classmethod
    def blank(cls, cells: Cells, times: np.ndarray) -> Templates:
        """Return cells that have no template yet."""
        n, size = cells.shape.shape
        white, levels = noise_tables(cells.covariance, cells.fit)
        return cls(
            terms=np.zeros((n, len(TERMS)), bool),
            times=times,
            knots=np.zeros((n, 2)),
            curves=np.zeros((n, MEANS, 4)),
            excess=np.zeros(n),
            photon_share=np.zeros(n),
            tails=np.zeros(n),
            q2_table=np.zeros((n, 0, 1 + len(TABLE_P_VALUES))),
            amplitudes=np.tile([0.0, 1.0, 2.0], (n, 1)),
            arrivals=np.zeros((n, 4)),
            typical=np.zeros((n, 3)),
            events=np.zeros(n),
            slope=cells.derivative,
            covariance=cells.covariance,
            whitener=white,
            levels=levels,
            pulses=np.zeros((n, 0, size)),
            fitted=cells.fit,
        )

    def __len__(self) -> int:
        return len(self.terms)

    def __getitem__(self, rows: Any) -> Templates:
        return replace(self, **{name: array[rows] for name, array in self._arrays().items()})

    def with_rows(self, rows: np.ndarray, other: Templates) -> Templates:
        """Return these models with some rows replaced."""
        changed = {}
        for name, mine in self._arrays().items():
            theirs, repeat = getattr(other, name), name == "knots"
            changed[name] = np.array(widened(mine, theirs.shape[1:], repeat))
            changed[name][rows] = widened(theirs, mine.shape[1:], repeat)
        return replace(self, **changed)

    def with_noise(self, covariance: np.ndarray) -> Templates:
        """Return the same pulses in cells with another noise."""
        white, levels = noise_tables(covariance, self.fitted)
        return replace(self, covariance=covariance, whitener=white, levels=levels)

    @classmethod
    def join(cls, parts: list[Templates]) -> Templates:
        joined = {}
        for name in parts[0]._arrays():
            arrays = [getattr(part, name) for part in parts]
            shape = tuple(np.max([array.shape for array in arrays], axis=0)[1:])
            joined[name] = np.concatenate([widened(a, shape, name == "knots") for a in arrays])
        return replace(parts[0], **joined)

    def trimmed(self) -> Templates:
        """Return the same models without the knots and modes that no cell uses."""
        width = int(self.knot_counts.max(initial=2))
        rank = self.ranks[self.present].max(initial=0)
        return replace(
            self,
            terms=self.terms & self.present[:, None],
            knots=self.knots[:, :width].copy(),
            curves=self.curves[:, : MEANS + rank, : width + 2] * self.present[:, None, None],
        )

    def _arrays(self) -> dict[str, np.ndarray]:
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "fitted"}

    @property
    def present(self) -> np.ndarray:
        return self.knots[:, -1] > self.knots[:, 0]

    @property
    def arrival(self) -> np.ndarray:
        return self.terms[:, 0]

    @property
    def nonlinear(self) -> np.ndarray:
        return self.terms[:, 1]

    @property
    def variation(self) -> np.ndarray:
        return self.terms[:, 2]

    @property
    def names(self) -> np.ndarray:
        """Each cell's terms as ``--model`` spells them."""
        bits = 1 << np.arange(len(TERMS))
        words = [",".join(np.array(TERMS)[k & bits > 0]) or "fixed" for k in range(2 * bits[-1])]
        return np.array(words, object).take(self.terms @ bits)

    @property
    def timed(self) -> np.ndarray:
        return self.arrival | self.fitted.time

    @property
    def ndf(self) -> np.ndarray:
        """The degrees of freedom of each cell's Q². `arrival` always fits the time."""
        return self.times.shape[1] - 1 - self.fitted.pedestal - self.timed.astype(np.int64)

    @cached_property
    def has_chi2(self) -> np.ndarray:
        """Whether the p-values are those of a χ², and not from a `q2_table`."""
        return np.asarray(~self.q2_table.any(axis=(1, 2)))

    @property
    def knot_counts(self) -> np.ndarray:
        return 1 + (np.diff(self.knots) > 0).sum(axis=1)

    @property
    def ranks(self) -> np.ndarray:
        """How many modes each cell has. They come first among its rows for modes."""
        return self.curves[:, MEANS:].any(axis=2).sum(axis=1)

    @property
    def reference(self) -> np.ndarray:
        """The amplitude at which u is 0: the median of the pulses that taught the model."""
        return self.amplitudes[:, 1]

    @property
    def usual_time(self) -> np.ndarray:
        """The τ at which the curves are usually evaluated."""
        return self.typical[:, 1] * self.arrival

    @property
    def usual_shape(self) -> np.ndarray:
        """(n, N): the reference pulse at the samples, when it comes at the usual time."""
        return self.shape(np.arange(len(self)), self.times - self.usual_time[:, None])

    @property
    def usual_height(self) -> np.ndarray:
        return height_of(self.usual_shape, self.fitted)

    @property
    def phase_coverage(self) -> np.ndarray:
        """From 0 to 1: how much of a sampling period the iterated times cover."""
        between_deciles = 0.8 * self.spacing
        return (np.ptp(self.typical, axis=1) / between_deciles).clip(max=1) * self.arrival

    @property
    def spacing(self) -> np.ndarray:
        """The time between each cell's closest samples."""
        return np.diff(self.times).min(axis=1)

    @property
    def step(self) -> np.ndarray:
        """The time between nodes, or 0 without `arrival`."""
        searched = self.arrivals[:, 3] - self.arrivals[:, 0]
        step = np.fmax(self.spacing / SUBDIVISIONS, searched / (MOST_INTERVALS - 2))
        return np.where(self.arrival, step, 0)

    def shape(
        self, rows: np.ndarray, times: np.ndarray, amplitude: Any = None, derivative: int = 0
    ) -> np.ndarray:
        """Return T(t; A), or dT/dt, of e cells at times (e, M), by default at the reference A."""
        curves = spline.evaluate(self.knots, self._means, rows, times, derivative)
        if amplitude is None:
            return curves[:, 0]
        u = self.amplitude_position(rows, amplitude)[:, None]
        return curves[:, 0] + u * (curves[:, 1] + u * curves[:, 2])

    @cached_property
    def _means(self) -> np.ndarray:
        return frozen(self.curves[:, :MEANS])

    def amplitude_position(self, rows: Any, amplitude: Any) -> np.ndarray:
        """Return u = (A − reference)/(highest − lowest), which stays constant beyond those two."""
        lowest, reference, highest = np.moveaxis(self.amplitudes[rows], -1, 0)
        return (np.clip(amplitude, lowest, highest) - reference) * quotient(1, highest - lowest, 0)

    def modes(self, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return the modes (e, R, M) at times (e, M): the strongest first, zero past the rank."""
        return spline.evaluate(self.knots, self.curves, rows, times)[:, MEANS:]

    def variation_at(self, rows: np.ndarray, tau: Any = 0.0) -> np.ndarray:
        """Return Σ (e, N, N) of pulses that arrive at these times."""
        modes = self.modes(rows, self.times[rows] - (self.arrival[rows] * tau)[:, None])
        excess = (self.excess * self.variation)[rows, None, None]
        return modes.swapaxes(1, 2) @ modes + excess * self.covariance[rows]

    def variance_scale(self, rows: Any, amplitude: np.ndarray) -> np.ndarray:
        """Return g(A), the factor on Σ: A² for a shape that varies, A·reference for photons."""
        size, share = abs(amplitude), self.photon_share[rows]
        return (1 - share) * size**2 + share * size * self.reference[rows]

    def at(self, rows: np.ndarray, amplitude: np.ndarray, time: np.ndarray) -> Expected:
        """Return what the model expects of events with these amplitudes and arrival times."""
        arrival, varies = self.arrival[rows, None], self.variation[rows]
        times = self.times[rows] - np.where(arrival, time[:, None], 0)
        derivative = np.where(arrival, self.shape(rows, times, amplitude, 1), self.slope[rows])
        scale = self.variance_scale(rows, amplitude) * varies
        modes = np.sqrt(scale)[:, None, None] * self.modes(rows, times)
        inflation = 1 + self.excess[rows] * scale
        return Expected(self.shape(rows, times, amplitude), -derivative, modes, inflation)

    def fit(
        self,
        rows: np.ndarray,
        records: np.ndarray,
        *,
        clipped: np.ndarray | None = None,
        others: np.ndarray | None = None,
        start: np.ndarray | None = None,
        within: np.ndarray | None = None,
    ) -> Fitted:
        """Fit records (e, N), pedestal off and sign positive, of the cells in these rows.

        Parameters
        ----------
        clipped
            (e, N): samples to leave out. Each takes a degree of freedom from Q².
        others
            (e, K, N): further columns to fit freely, such as other pulses. Zeros are skipped.
        start, within
            (e,) and (e, 2): where to begin the search for τ, and its first and last time, in
            place of the cell's own. They matter only with `arrival`.
        """
        if clipped is None and others is None and start is None and within is None:
            return fit_with(self._tables, rows, records)
        own = replace(self, pulses=self.pulses[:, :0], q2_table=self.q2_table[:, :0])[rows]
        if clipped is not None or others is not None:
            white, levels = noise_tables(own.covariance, self.fitted, clipped, others)
            own = replace(own, whitener=white, levels=levels)
        if within is not None:
            own = replace(own, arrivals=within.repeat(2, axis=1))
        tables = own.tables(start=start)
        return fit_with(tables, np.arange(len(own)), records)

    def fit_at_usual_time(self, rows: np.ndarray, records: np.ndarray) -> Fitted:
        """Fit only the amplitude and any pedestal, with the smallest pulse at the usual time.

        This is linear in the record, so empty records read zero on average. Q² has one degree of
        freedom more than `ndf` in a `timed` cell.
        """
        shape, white, error = (part[rows] for part in self._smallest_pulse)
        whitened = (records[:, None] @ self.whitener[rows])[:, 0]
        amplitude = np.vecdot(white, whitened) * error**2
        pedestal = np.vecdot(self.levels[rows], records - amplitude[:, None] * shape)
        left = whitened - amplitude[:, None] * white
        return Fitted.blank(len(rows))._replace(
            amplitude=amplitude,
            time=np.where(self.timed, self.typical[:, 1], np.nan)[rows],
            pedestal=np.where(self.fitted.pedestal, pedestal, np.nan),
            q2=np.vecdot(left, left),
            amplitude_error=error,
            flags=np.where(np.isnan(amplitude), Flag.NO_FIT, 0).astype(np.int8),
        )

    @cached_property
    def _smallest_pulse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its shape at the usual time, the same whitened, and the error of its amplitude."""
        every, times = np.arange(len(self)), self.times - self.usual_time[:, None]
        shape = self.shape(every, times, self.amplitudes[:, 0])
        white = (shape[:, None] @ self.whitener)[:, 0]
        return shape, white, quotient(1, np.linalg.norm(white, axis=1))

    def p_values(self, rows: np.ndarray, amplitude: np.ndarray, q2: np.ndarray) -> np.ndarray:
        """Return the share of good pulses of each event's amplitude that fit worse."""
        p_values, some = chdtrc(self.ndf[rows], q2), np.flatnonzero(~self.has_chi2[rows])
        if len(some):
            p_values[some] = measured_p_values(self.q2_table, rows[some], amplitude[some], q2[some])
        return p_values

    @cached_property
    def _tables(self) -> Tables:
        return self.tables()

    def tables(self, threshold: Any = -np.inf, start: np.ndarray | None = None) -> Tables:
        """Return what the kernels need, for events above a threshold in amplitude."""
        cells, step = np.zeros(len(self), CELL), self.step
        cells["knots"], cells["rank"], cells["ndf"] = self.knot_counts, self.ranks, self.ndf.clip(1)
        cells["fits_time"], cells["fits_pedestal"] = self.timed, self.fitted.pedestal
        cells["threshold"], cells["least_height"] = threshold, LEAST_HEIGHT * self.usual_height
        cells["lowest"], cells["reference"], cells["highest"] = self.amplitudes.T
        cells["per_range"] = quotient(self.nonlinear, cells["highest"] - cells["lowest"], 0)
        cells["means"] = np.where(cells["per_range"] > 0, MEANS, 1)
        cells["excess"], cells["photon_share"] = self.excess * self.variation, self.photon_share

        first, last = np.where(self.arrival, self.arrivals[:, [0, -1]].T, 0)
        usual = self.usual_time if start is None else filled(start, self.usual_time)
        cells["first"], cells["usual"], cells["last"] = first, usual.clip(first, last), last
        # The nodes lie where a sample falls on the lattice of the knots.
        per_step, lattice = quotient(1, step, 0), self.times[:, 0] - self.knots[:, 0]
        origin = np.where(step > 0, lattice + step * np.floor((first - lattice) * per_step), 0)
        cells["origin"], cells["step"], cells["per_step"] = origin, step, per_step
        cells["intervals"] = filled((last - origin) * per_step).clip(0, MOST_INTERVALS - 1) + 1
        cells["usual_node"] = filled((usual - origin) * per_step + 1.5).clip(1, cells["intervals"])
        arrays = (
            cells,
            self.times,
            self.slope,
            self.levels,
            self.whitener,
            self.knots,
            self.curves,
        )
        return Tables(*map(frozen, arrays))


def fit_with(
    tables: Tables, rows: np.ndarray, records: np.ndarray, order: np.ndarray | None = None
) -> Fitted:
    """Fit the records (e, N) that `order` lists, cell after cell, or else all of them."""
    rows, records = frozen(np.asarray(rows, np.int64)), frozen(np.asarray(records, float))
    order = frozen(np.argsort(rows) if order is None else order)
    found, width = Fitted.blank(len(rows)), width_for(records.shape[1])
    fit_events(tables, order, rows, records, empty_nodes(tables), empty_modes(tables), found, width)
    return found


def height_of(pulses: np.ndarray, fit: Fit) -> np.ndarray:
    """Return the height of pulses (n, N). A fit of the pedestal leaves only their range."""
    return np.ptp(pulses, axis=1) if fit.pedestal else abs(pulses).max(axis=1)


def noise_tables(
    covariance: np.ndarray,
    fit: Fit,
    clipped: np.ndarray | None = None,
    others: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return what each sample adds to a whitened record, and to the pedestal if that is fitted.

    The `clipped` samples add nothing. A fitted pedestal and the columns `others` are projected out
    of the whitened record, so that no kernel need fit them.
    """
    if clipped is not None:
        lost = clipped[:, :, None] | clipped[:, None]
        covariance = np.where(lost, np.eye(clipped.shape[1]), covariance)
    white = whitener(covariance)[0].swapaxes(1, 2)
    if clipped is not None:
        white = white * ~clipped[:, :, None]
    columns = [] if others is None else list(others.swapaxes(0, 1))
    columns += [np.ones(white.shape[:2])] * fit.pedestal
    full, weights = white, np.zeros(white.shape[:2])
    for column in columns:
        new, whole = ((column[:, None] @ table)[:, 0] for table in (white, full))
        square = np.vecdot(new, new)
        per_square = quotient(square > INDEPENDENT**2 * np.vecdot(whole, whole), square, 0)
        weights = (white @ new[:, :, None])[:, :, 0] * per_square[:, None]
        white = white - weights[:, :, None] * new[:, None]
    return np.ascontiguousarray(white), weights * fit.pedestal
