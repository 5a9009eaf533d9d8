"""Applying the `checks` to the drawn records of all cells, and naming what they find."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..sums.blocks import in_blocks
from . import checks
from .fitted import FittedDraw, FittedRecords

#: Fewer records than this can show nothing beyond chance.
LEAST_RECORDS = 56
#: The checks look at about this many samples in all, and at this many records of each cell.
ALL_SAMPLES, RECORDS_EACH = 4_000_000, (256, 4096)
#: Only a pulse whose peak is this many times the noise has a shape worth comparing.
CLEAR_PULSE = 8.0


class Faults(NamedTuple):
    """Which of n cells have each finding of the same name in `schemas.findings`."""

    changed_in_run: np.ndarray
    two_populations: np.ndarray
    broken_response: np.ndarray
    phase_dependent: np.ndarray
    not_proportional: np.ndarray
    uneven_cut: np.ndarray

    @classmethod
    def none(cls, cells: int) -> Faults:
        return cls(*np.zeros((len(cls._fields), cells), bool))


class Examination(NamedTuple):
    """The faults of n cells. Where the response breaks, it is sound below `vouched_high`."""

    faults: Faults
    vouched_high: np.ndarray


def served_by(
    draws: Sequence[FittedDraw], due: np.ndarray
) -> Iterator[tuple[FittedDraw, np.ndarray]]:
    """Yield each draw with those of its rows that are `due` (n,), and that no later one serves."""
    left = due.copy()
    for draw in reversed(draws):
        if len(some := np.flatnonzero(left[draw.rows])):
            yield draw, some
        left[draw.rows] = False


def examine_draws(
    draws: Sequence[FittedDraw], due: np.ndarray, spans: np.ndarray, sigma: np.ndarray
) -> Examination:
    """Examine the cells that are `due` (n,). `spans` and `sigma` are as for `checks.Readings`."""
    found = Examination(Faults.none(len(due)), np.full(len(due), np.nan))

    def examine_all(draw: FittedDraw, some: np.ndarray) -> None:
        affordable = int(np.clip(ALL_SAMPLES // (len(some) * spans.shape[1]), *RECORDS_EACH))
        places = min(draw.places, affordable)

        def examine_block(part: slice) -> None:
            rows = draw.rows[some[part]]
            block = examine(draw.fit(some[part], places), spans[rows], sigma[rows])
            found.vouched_high[rows] = block.vouched_high
            for whole, own in zip(found.faults, block.faults, strict=True):
                whole[rows] = own

        in_blocks(examine_block, len(some), places * spans.shape[1])

    for draw, some in served_by(draws, due):
        if draw.places >= LEAST_RECORDS:
            examine_all(draw, some)
    return found


def examine(records: FittedRecords, spans: np.ndarray, sigma: np.ndarray) -> Examination:
    """Run every check on n cells, and keep the finding that explains the others.

    A fault makes amplitudes wrong only through records that pass, so most checks look at those
    alone. A change in the run is sought among all, since it matters even if the cut removes one
    side of it: the constants may describe the pulse of the past.
    """
    faults, sound_below = Faults.none(len(sigma)), np.full(len(sigma), np.nan)
    clear = (records.amplitude > 0) & (records.pulse.max(axis=2) > CLEAR_PULSE * sigma[:, None])
    ordered = clear & np.isfinite(records.order)
    readings = checks.Readings.of(records, clear, spans, sigma)

    for at in _equal_numbers(clear & readings.plainly_single):
        lost = checks.loses_a_band(records.passed[at], records.amplitude[at])
        faults.uneven_cut[at.rows] |= lost
    for at in _equal_numbers(ordered):
        faults.changed_in_run[at.rows] = checks.differs_along(readings.at(at), records.order[at])
        faults.uneven_cut[at.rows] |= checks.loses_a_band(records.passed[at], records.order[at])
    for at in _equal_numbers(ordered & records.passed):
        uneven = checks.has_uneven_p_values(records.p_value[at], records.order[at])
        faults.uneven_cut[at.rows] |= uneven
    for at in _equal_numbers(clear & records.passed):
        own, timed = readings.at(at), np.isfinite(records.time[at]).all(axis=1)
        faults.two_populations[at.rows] = checks.has_two_populations(own)
        faults.phase_dependent[at.rows] = timed & checks.depends_on_phase(own, records.time[at])
        faults.uneven_cut[at.rows] |= checks.has_uneven_p_values(records.p_value[at], own.amplitude)
        response = checks.response_of(own)
        faults.broken_response[at.rows] = response.breaks
        faults.not_proportional[at.rows] = response.bends
        sound_below[at.rows] = response.sound_below

    # The cut may remove the heights at which the response breaks, and so hide the break from the
    # check above. Pile-up can fill a band too, but its records are unlike each other.
    could_lose_a_band = (clear & ~records.passed).sum(axis=1) > checks.BAND_SIZE / 2
    for at in _equal_numbers(clear & could_lose_a_band[:, None]):
        response = checks.response_of(readings.at(at))
        hidden = response.breaks & checks.loses_a_band(records.passed[at], records.amplitude[at])
        faults.uneven_cut[at.rows] |= hidden
        distorted_pass = hidden & faults.not_proportional[at.rows]
        faults.broken_response[at.rows[distorted_pass]] = True
        sound_below[at.rows[distorted_pass]] = response.sound_below[distorted_pass]

    # A change in the run also makes two populations, those make the response jump, and so on.
    explained = np.zeros(len(sigma), bool)
    for fault in faults:
        fault &= ~explained
        explained |= fault
    return Examination(faults, np.where(faults.broken_response, sound_below, np.nan))


class _Places(NamedTuple):
    """An index of arrays (n, P, ...): some cells (m, 1), and some places (m, p) of each."""

    cells: np.ndarray
    places: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return self.cells[:, 0]


def _equal_numbers(chosen: np.ndarray) -> Iterator[_Places]:
    """Yield groups of cells with equally many `chosen` (n, P) places, so that no array has holes.

    A cell's number is rounded down to four binary digits, which leaves out at most a ninth.
    """
    counts = chosen.sum(axis=1)
    unit = 2 ** np.maximum(np.frexp(counts)[1] - 4, 0)
    counts = counts // unit * unit
    chosen_first = np.argsort(~chosen, axis=1, kind="stable")
    for count in np.unique(counts[counts >= LEAST_RECORDS]):
        cells = np.flatnonzero(counts == count)
        yield _Places(cells[:, None], chosen_first[cells, :count])
