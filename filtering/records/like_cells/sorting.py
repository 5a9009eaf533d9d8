"""Sorting cells into kinds by the shape of their pulses.

The cells that are still unsorted are merged and set up as one, which gives a trial pulse. Those
that differ from it in the commonest way are a kind, and are set up again by themselves. This is
repeated with the cells that do not resemble that kind. In the end each cell joins the kind that it
resembles most, and a cell without pulses joins one with its noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..cell import CellSetup, set_up_cell
from ..choices import Choices
from ..kinds import Kind
from ..problems import Problem
from ..rails import LEAST_HEADROOM, SMEAR, find_rail, stated_rail
from .matching import CHANCE, COMPARED, TOLERANCE, Match, match
from .means import CONFIRMED, CellMeans
from .records import BRIGHT, Baselines, Records

#: After this many trials, the cells that are left are set up alone.
MOST_TRIALS = 16
#: A kind is founded on this many pulses or more, and about the best of this many cells.
FEWEST_PULSES, MOST_CENTRES = 16, 64
#: One or two odd pulses do not part a cell from a kind, unless they differ by this much in shape.
UNRELATED = 0.7
#: A cell without pulses may join a kind if its noise is within the first factor of the kind's.
#: Kinds within the second suit it equally well, and the one with the nearest id is taken.
LIKE_NOISE, SAME_NOISE = 3.0, 1.2
#: Rails are sought in this many records that reach furthest.
FURTHEST = 256


@dataclass(frozen=True)
class Detector:
    """The drawn `records` of n cells, and their `quiet` ones: those of ``--noise``, or the same."""

    records: Records
    quiet: Records
    choices: Choices

    def baselines(self, setup: CellSetup | None, peers: np.ndarray) -> Baselines:
        """Return the baselines of the cells `peers`, in the samples that a set-up calls quiet."""
        if self.quiet is not self.records:
            return self.quiet.baselines((0, self.quiet.length), peers)
        before = (setup and setup.quiet.before) or self.choices.quiet or self.records.lead
        return self.quiet.baselines(before, peers)


@dataclass(frozen=True)
class _Trial:
    """A set-up of some cells, and how every cell compares with it.

    `centre` is the `Match.difference` of the cells that it was made from.
    """

    setup: CellSetup
    noise_run: np.ndarray | None
    match: Match
    centre: np.ndarray

    @property
    def slack(self) -> float:
        """How many samples apart the pulses of a kind may come, in records that are not aligned."""
        return max(1.5, self.setup.marks.rise / 2)

    @property
    def in_time(self) -> np.ndarray:
        """Which cells have their pulses where the set-up can take them."""
        earliest, latest = self.setup.shifts
        delay = self.match.delay
        slack = 0 if latest > earliest else self.slack + np.sqrt(CHANCE * delay.variance)
        return (delay.mean >= earliest - slack) & (delay.mean <= latest + slack)

    @property
    def alike(self) -> np.ndarray:
        return self.match.resembles(self.centre) & self.in_time


def sort_cells(detector: Detector) -> list[Kind]:
    """Return the kinds that two or more cells share. Their rows count the cells of `detector`."""
    records = detector.records
    trials, unsorted = [], np.ones(records.cells, bool)
    for _ in range(MOST_TRIALS):
        if np.count_nonzero(unsorted) < 2:
            break
        cells = _of_one_polarity(detector, unsorted)
        trial = _trial(detector, cells, unsorted)
        if trial is not None and (core := _commonest_shape(trial, cells)).any():
            cells, unsorted = core, unsorted & (trial.match.pulses > 0)
            # One odd pulse in each of some cells may be the events' doing, and founds no new kind.
            pulses = trial.match.pulses[core]
            is_enough = len(pulses) > 1 and pulses[pulses > bool(trials)].sum() >= FEWEST_PULSES
            if is_enough and (trial := _trial(detector, core, np.ones_like(core), trial.setup)):
                trials.append(trial)
                unsorted &= ~trial.alike
        unsorted &= ~cells
    if not trials:
        return []
    chosen = _choose_kinds(trials, records)
    members = (chosen == number for number in range(len(trials)))
    return [
        _kind(detector, t, own) for t, own in zip(trials, members, strict=True) if own.sum() > 1
    ]


def _of_one_polarity(detector: Detector, cells: np.ndarray) -> np.ndarray:
    """Return those of some cells whose records swing furthest in the commoner direction."""
    records = detector.records
    level = detector.baselines(None, cells).level.mean[records.cell]
    swing = np.bincount(records.cell, records.highest + records.lowest - 2 * level, records.cells)
    bright = np.bincount(records.cell, records.brightness >= BRIGHT, records.cells)
    votes = np.sign(swing) * (np.minimum(bright, COMPARED) + 1 / records.cells)
    return cells & (swing >= 0 if votes[cells].sum() >= 0 else swing < 0)


def _trial(
    detector: Detector, cells: np.ndarray, compared: np.ndarray, earlier: CellSetup | None = None
) -> _Trial | None:
    """Set some `cells` up as one, and match the cells `compared` with that."""
    records, quiet = detector.records, detector.quiet
    levels = detector.baselines(earlier, cells).level.mean
    unclipped = np.ones(len(records.cell), bool)
    if earlier:  # With the levels evened out, a rail would no longer be one value.
        high, low = (_common_rail(records, cells, side, earlier) for side in (1, -1))
        unclipped = ~((records.highest >= high) | (records.lowest <= low))
    if not (usable := unclipped & cells[records.cell]).any():
        return None
    merged, run = records.merged(np.flatnonzero(usable), levels), None
    if quiet is not records:
        run = quiet.merged(np.flatnonzero(cells[quiet.cell]), levels)
    setup = set_up_cell(merged, merged[:0], run, detector.choices)
    if isinstance(setup, Problem):
        return None
    roughness = detector.baselines(setup, compared).roughness
    noise_ratio = roughness / np.median(roughness[cells])
    rows = records.brightest(COMPARED, unclipped)
    found = match(records, rows[compared[records.cell[rows]]], setup, noise_ratio)
    if not (lit := cells & (found.pulses > 0)).any():
        return None
    return _Trial(setup, run, found, np.median(found.difference[lit], axis=0))


def _commonest_shape(trial: _Trial, cells: np.ndarray) -> np.ndarray:
    """Return the largest set of some cells that resemble one of the best measured."""
    found, largest = trial.match, np.zeros(len(cells), bool)
    lit, delay = np.flatnonzero(cells & (found.pulses > 0)), found.delay.mean
    for centre in lit[np.argsort(found.error[lit], kind="stable")[:MOST_CENTRES]]:
        near = cells & found.resembles(found.difference[centre], float(found.error[centre]))
        if trial.setup.shifts == (0, 0):
            near &= abs(delay - delay[centre]) <= trial.slack
        if found.pulses[near].sum() > found.pulses[largest].sum():
            largest = near
    return largest


def _choose_kinds(trials: list[_Trial], records: Records) -> np.ndarray:
    """Return the trial (n,) that each cell joins, or −1."""
    distance = np.array([trial.match.distance(trial.centre) for trial in trials])
    pulses = np.array([trial.match.pulses for trial in trials])
    alike = np.array([trial.alike for trial in trials])
    related = (pulses > 0) & (pulses < CONFIRMED) & (distance < UNRELATED)
    suits = np.where(alike.any(axis=0), alike, related)
    chosen = np.where(suits.any(axis=0), np.where(suits, distance, np.inf).argmin(axis=0), -1)

    # A glitch or two among many empty records is no pulse.
    most = pulses.max(axis=0)
    is_dark = (chosen < 0) & (most < CONFIRMED) & (10 * most <= records.counts)
    dark = np.flatnonzero(is_dark)
    roughness = records.baselines((0, records.length), is_dark).roughness[dark]
    mismatch = abs(np.log([roughness / trial.setup.quiet.noise.roughness for trial in trials]))
    gaps = np.full(mismatch.shape, np.inf)
    for number in range(len(trials)):
        if len(lit := np.flatnonzero(chosen == number)) > 1:
            gaps[number] = abs(dark - _nearest(lit, dark))
    gaps[mismatch > np.log(LIKE_NOISE)] = np.inf
    cost = np.maximum(mismatch, np.log(SAME_NOISE)) + gaps / (100 * len(chosen))
    chosen[dark] = np.where(np.isfinite(cost).any(axis=0), cost.argmin(axis=0), -1)
    return chosen


def _nearest(among: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the nearest of the sorted cells `among` to each of some cells."""
    after = np.searchsorted(among, cells)
    low, high = among[np.maximum(after - 1, 0)], among[np.minimum(after, len(among) - 1)]
    return np.where(cells - low <= high - cells, low, high)


def _kind(detector: Detector, trial: _Trial, members: np.ndarray) -> Kind:
    """Return the kind of some cells, with what each keeps of its own."""
    setup, rows = trial.setup, np.flatnonzero(members)
    baselines = detector.baselines(setup, members)
    usual = np.median(baselines.roughness[rows])
    shown = trial.alike[rows]  # Other pulses are strays, and say nothing of their cells.
    delay, height = (
        CellMeans(means.mean[rows], means.variance[rows], means.count[rows] * shown)
        for means in (trial.match.delay, trial.match.height)
    )
    heights = height.with_peers(CONFIRMED).mean
    heights = heights / np.median(heights) if shown.any() else np.ones(len(rows))
    kind = Kind(
        setup,
        trial.noise_run,
        rows,
        offset=_offsets(delay, rows),
        pulses=delay.count,
        pedestal=baselines.level.mean[rows],
        pedestal_variance=baselines.level.variance[rows],
        noise_ratio=baselines.roughness[rows] / usual,
        height_ratio=heights.clip(1 - TOLERANCE, 1 + TOLERANCE),
        rail=np.full(len(rows), np.nan),
        undershoot_rail=np.full(len(rows), np.nan),
    )
    rail, undershoot = (_rails(detector.records, kind, s * setup.polarity) for s in (1, -1))
    if (given := detector.choices.saturation) is not None:
        stated = stated_rail(given, setup.polarity, kind.pedestal)
        rail = np.where(np.isnan(stated), rail, stated)
    return replace(kind, rail=rail, undershoot_rail=undershoot)


def _offsets(delay: CellMeans, rows: np.ndarray) -> np.ndarray:
    """Return the cells' time offsets.

    A cell without pulses takes that of the nearest id, if neighbours are seen to share one, as the
    channels of a board do.
    """
    offset, timed = delay.with_peers(CONFIRMED).mean, delay.count > 0
    known = offset[timed]
    if len(known) > 2 and np.mean(abs(np.diff(known))) < np.mean(abs(known - np.median(known))):
        offset[~timed] = offset[np.searchsorted(rows, _nearest(rows[timed], rows[~timed]))]
    return offset


def _common_rail(records: Records, cells: np.ndarray, direction: int, setup: CellSetup) -> float:
    """Return the rail that the records of some cells (n,) show together, or NaN."""
    rows = np.flatnonzero(cells[records.cell])
    reach = records.highest[rows] if direction > 0 else -records.lowest[rows]
    furthest = records.values[rows[np.argsort(-reach, kind="stable")[:FURTHEST]]].astype(float)
    return find_rail(furthest, direction, setup.quiet.noise, records.step)


def _rails(records: Records, kind: Kind, direction: int) -> np.ndarray:
    """Return each cell's rail in one direction: its own, or else the one that all show."""
    members = np.isin(np.arange(records.cells), kind.rows)
    rails = np.full(len(kind), _common_rail(records, members, direction, kind.setup))
    noise = kind.setup.quiet.noise
    sigma = kind.noise_ratio * np.sqrt(noise.lags[0] + noise.wander)
    rails[
        direction * (rails - kind.pedestal) <= LEAST_HEADROOM * kind.noise_ratio * noise.sigma
    ] = np.nan

    # Only a cell with several records at its furthest level, far from the noise, needs a look.
    reach = records.highest if direction > 0 else -records.lowest
    furthest = np.maximum.reduceat(reach, records.starts)
    near = np.bincount(records.cell, reach >= furthest[records.cell] - SMEAR * noise.sigma)
    is_far = furthest[kind.rows] - direction * kind.pedestal > 2 * LEAST_HEADROOM * sigma
    for member in np.flatnonzero(is_far & (near[kind.rows] > CONFIRMED)):
        own = replace(
            noise, pedestal=kind.pedestal[member], lags=noise.lags * kind.noise_ratio[member] ** 2
        )
        found = find_rail(
            records.of_cell(kind.rows[member]).astype(float), direction, own, records.step
        )
        rails[member] = rails[member] if np.isnan(found) else found
    return rails
