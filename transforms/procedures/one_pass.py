"""Calibration in one pass over the events, under the constants in force.

    in_force = drive(learn_in_force(conditions, settings), ...)     # once, at a cold start
    job = OnePass(conditions, settings, in_force)
    result = job.solve(sums)                                        # the sums of job.step
    in_force = result.in_force                                      # for the next window

The constants in force are arrays with a row for each cell, in a `CellSums` so that they are stored
as sums are. They only place the cut and measure Q². Ψ is always summed under the conditions, so the
amplitude scale stays theirs however long the chain of windows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...filtering.cells import Cells
from ...filtering.settings import Settings
from ...filtering.shape import flat_start, in_force
from ...filtering.shape.following import catch_up, measured_change, noise_request
from ...filtering.shape.learn import Learned
from ...filtering.shape.start import Start
from ...filtering.shape.trial import Trial
from ...filtering.status import Outcome
from ...filtering.sums.cell_sums import Arrays, CellSums
from ...filtering.sums.columns import Counts
from ...filtering.sums.steps import DrawPulses
from ...filtering.template import one_pass as model
from ...schemas.conditions.table import Conditions
from ...schemas.keys import Keys
from .assemble import Calibration, Detector, checked_cells
from .following import FOLLOWED, Followed, follow_noise, with_noise_change
from .passes import Pass, Procedure, aligned, keys_of
from .prepare import resolve_fit
from .set_up_results import with_set_up

#: How the arrays of the constants in force are named in `Calibration.state`.
STORED = "in_force."
#: A cold start asks for this many pulses of each cell, which leaves a margin over those it draws.
PULSES_WANTED = 64
#: And for this many rows of each cell to measure its noise, of which a few percent may serve.
NOISE_ROWS_WANTED = 4096
#: The input is read again if the cells that a cold start missed hold this share of the pulses.
MOST_MISSED = 0.05


def most_share_passes(settings: Settings) -> int:
    """Return how many passes `learn_in_force` can ask for."""
    return (3 if settings.refine else 1) + bool(settings.noise_select)


def learn_in_force(
    conditions: Conditions, settings: Settings, earlier: CellSums | None = None
) -> Procedure[CellSums]:
    """Learn the first constants in force from a first share of the input.

    No pass is needed if `earlier` holds them, or if the conditions are constants of an earlier run;
    except the one that measures pedestal and noise, with ``--noise-select``.
    """
    settings = resolve_fit(conditions, settings)
    wanted = NOISE_ROWS_WANTED * len(conditions)
    followed = yield from follow_noise(conditions, settings, Followed.among(earlier), wanted)
    if earlier is not None and f"{STORED}weight" in earlier.arrays:
        stored = {
            n.removeprefix(STORED): a for n, a in earlier.arrays.items() if n.startswith(STORED)
        }
        return followed.added_to(CellSums(earlier.cell, earlier.gain_phase, stored))
    cells = checked_cells(conditions, settings)
    found, share = _of_constants(conditions, cells, settings), PULSES_WANTED * len(conditions)
    improvable = not len(found)
    if settings.refine and not len(found):
        found, share, improvable = yield from _draw(conditions, settings, followed, earlier)
    found = followed.added_to(found)
    if settings.terms and (settings.flat or conditions.column("template_terms") is None):
        pulses = model.pulses_wanted(max(len(found), len(conditions)), cells.shape.shape[1])
        share, improvable = share * pulses // PULSES_WANTED, True
    if improvable:
        job = OnePass(conditions, settings, found)
        found = job.learn((yield replace(job.step, role="seed", share=share)), None)[-1]
        if "cap" in found.arrays:
            found.arrays["cap"] *= in_force.SHARES
    return found


def _of_constants(conditions: Conditions, cells: Cells, settings: Settings) -> CellSums:
    """Return the conditions as constants in force, if an earlier run has made them."""
    if settings.flat or (status := conditions.column("status")) is None:
        return CellSums()
    trial = in_force.from_constants(cells, np.isin(status.to_numpy(), ("ok", "pooled")))
    return _in_force(conditions.keys, trial, None) if trial.weight.any() else CellSums()


def _draw(
    conditions: Conditions, settings: Settings, followed: Followed, earlier: CellSums | None
) -> Procedure[tuple[CellSums, int, bool]]:
    """Return constants from drawn pulses, the share's rows, and whether it can tell more."""
    keys, cells = followed.before_events(conditions, settings)
    if settings.flat:
        request = flat_start.seed_request(cells, settings)
    else:
        draw = DrawPulses.for_cells(*cells.shape.shape)
        request = Start.of(cells, settings).request_of(cells, (draw,), settings)
    share = PULSES_WANTED * len(conditions)
    seen = yield Pass(keys, request, "seed", share)
    rows, typical = _size_of(seen)
    # Most records may be empty, or one row of the conditions may serve many cells.
    if typical < PULSES_WANTED / 2 and seen.tally["rows_left"]:
        share = int(rows * PULSES_WANTED / max(typical, 0.1))
        seen = yield Pass(keys, request, "seed", share)
        typical = _size_of(seen)[1]

    detector = Detector.of(conditions, settings, keys_of(seen), earlier)
    keys, cells = detector.keys, followed.applied_to(detector).cells
    drawn, seeds = aligned(seen, keys, request), None
    if settings.flat:
        seeds = flat_start.seeds_of(cells, drawn, (detector.stored or {}).get("seed"))
    trial = in_force.from_drawn(cells, Start.of(cells, settings, seeds), drawn, settings)
    no_chi2 = np.isnan(trial.scale[trial.weight > 0])
    improvable = typical > 4 * DrawPulses.places or 10 * no_chi2.sum() > len(no_chi2)
    return _in_force(keys, trial, seeds), share, improvable


def _size_of(share: CellSums) -> tuple[int, float]:
    """Return how many rows a share had, and how many pulses in the median cell that had any."""
    if not len(share):
        return 0, 0
    counts = Counts.of(share.arrays["counts"])
    pulses = counts.selected[counts.selected > 0]
    return int(counts.events.sum()), float(np.median(pulses)) if len(pulses) else 0


def _in_force(keys: Keys, trial: Trial, seeds: np.ndarray | None) -> CellSums:
    arrays = trial.arrays() | ({} if seeds is None else {"seed": np.nan_to_num(seeds)})
    return CellSums(keys.cell, keys.gain_phase, arrays)


@dataclass(frozen=True)
class OnePass:
    """One window's pass and its solution. Both depend on nothing but these three fields."""

    conditions: Conditions
    settings: Settings
    in_force: CellSums

    def __post_init__(self) -> None:
        object.__setattr__(self, "settings", resolve_fit(self.conditions, self.settings))

    @cached_property
    def step(self) -> Pass:
        """The pass. Its sums merge by `CellSums.absorb`, in any order."""
        conditions, settings = self.conditions, self.settings
        keys = Keys.concatenate([conditions.keys, keys_of(self.in_force)]).unique()[0]
        stated = checked_cells(conditions, settings, conditions.keys.match(keys))
        change = Followed.among(self.in_force).change(keys)
        cells, known, seeds = change.applied_to(stated), self._known(keys), None
        if self._seeded:
            seeds = flat_start.with_stand_ins(cells, known.get("seed"))
        start = Start.of(cells, settings, seeds)
        request = in_force.one_pass_request(cells, start, _trial(cells, start, known), settings)
        if self._seeded and not known.get("seed", np.zeros(0)).any():
            by_height = flat_start.seed_request(cells, settings)
            request = replace(by_height, steps=request.steps)
        if settings.terms:
            request = replace(request, beside=model.one_pass_request(cells, start, known, settings))
        if settings.noise_select:
            request = replace(request, noise=noise_request(stated, change, settings))
        return Pass(keys, request, "first", keeps_events=False)

    def solve(self, sums: CellSums, earlier: CellSums | None = None) -> Calibration:
        """Return the result of the sums of `step`, which give up their arrays."""
        detector, learned, following = self.learn(sums, earlier)
        return self.result(detector, learned, following, sums)

    def learn(self, sums: CellSums, earlier: CellSums | None) -> tuple[Detector, Learned, CellSums]:
        """Return the cells, what was learned of them, and the constants in force next."""
        settings = self.settings
        request = None if len(sums) else self.step.request
        self.__dict__.pop("step", None)  # Its tables are large, and can be made again.
        detector = Detector.of(self.conditions, settings, keys_of(sums), earlier)
        keys, new = detector.keys, aligned(sums, detector.keys, request)
        known, unfit, noise = self._known(keys), np.zeros(len(keys), bool), {}
        if settings.noise_select:
            in_pass = Followed.among(self.in_force).change(keys)
            change = measured_change(detector.cells, new, in_pass)
            detector, noise = (
                Followed.of(keys, change).applied_to(detector),
                {FOLLOWED: change.table},
            )
            unfit = catch_up(new, detector.cells, in_pass, change, settings.sign)
        cells = detector.cells
        seeds = flat_start.seeds_of(cells, new, known.get("seed")) if self._seeded else None
        start = Start.of(cells, settings, seeds)
        trial = _trial(cells, start, known)
        known = {name: array for name, array in known.items() if name not in trial.arrays()}
        stored = detector.stored
        learned = in_force.learn_in_one_pass(cells, start, trial, new, stored, settings, unfit)
        following = _in_force(keys, trial, seeds)
        following.arrays |= noise
        if settings.terms:
            given = (new, known, stored, settings)
            learned, models = model.one_pass_solve(cells, start, learned, *given)
            following.arrays |= models
        return detector, learned, following

    def result(
        self, detector: Detector, learned: Learned, following: CellSums, sums: CellSums
    ) -> Calibration:
        """Return the tables of what `learn` gave."""
        to_store = {STORED + name: array for name, array in following.arrays.items()}
        if self._seeded:
            to_store["seed"] = following.arrays["seed"]
        if self.settings.noise_select:
            to_store[FOLLOWED] = following.arrays[FOLLOWED]
        result = detector.result(learned, sums.tally, to_store)
        result = with_set_up(with_noise_change(result, detector, Followed.among(following)))
        # A cell that this window lacks keeps what it had.
        if len(idle := np.flatnonzero(detector.keys.find(keys_of(self.in_force)) < 0)):
            old, known = self.in_force, self._known(keys_of(self.in_force)[idle])
            if known.keys() == following.arrays.keys():
                following = CellSums.join(
                    [following, CellSums(old.cell[idle], old.gain_phase[idle], known)]
                )
        return replace(result, in_force=following)

    @property
    def _seeded(self) -> bool:
        return self.settings.flat and self.settings.refine > 0

    def _known(self, keys: Keys) -> Arrays:
        """Return the arrays in force with a row for each key, zero where there are none."""
        if not len(self.in_force):
            return {}
        rows, known = keys_of(self.in_force).match(keys), {}
        for name, array in self.in_force.arrays.items():
            known[name] = array.take(rows, axis=0)
            known[name][rows < 0] = 0
        return known


def _trial(cells: Cells, start: Start, known: Arrays) -> Trial:
    trial = in_force.none_in_force(cells, start)
    if "weight" in known:
        rows = known["weight"] > 0
        trial[rows] = Trial(**{name: known[name][rows] for name in trial.arrays()})
    return trial


def calibration_in_one_pass(
    conditions: Conditions, settings: Settings, earlier: CellSums | None
) -> Procedure[Calibration]:
    """Calibrate files in one pass, after a cold start if no constants are in force."""
    job = OnePass(conditions, settings, (yield from learn_in_force(conditions, settings, earlier)))
    sums = yield job.step
    pulses = Counts.of(sums.arrays["counts"]).selected.sum() if len(sums) else 0
    detector, learned, following = job.learn(sums, earlier)
    selected = Counts.of((learned.state or learned.sums)["counts"]).selected
    if detector.stored:
        selected = selected - Counts.of(detector.stored["counts"]).selected
    missed = learned.outcome == Outcome.NOT_IN_FORCE
    if (selected[missed] - DrawPulses.places).sum() <= MOST_MISSED * pulses:
        return job.result(detector, learned, following, sums)

    del detector, learned
    job = OnePass(conditions, settings, following)
    result = job.solve((yield job.step), earlier)
    note = (
        f"The input was read twice, because {missed.sum():,} cells with many pulses had no "
        "constants in force: the first share lacks them when rows are sorted by cell. Give an "
        "earlier result as --conditions, or leave out --one-pass."
    )
    return replace(result, warnings=[*result.warnings, note])
