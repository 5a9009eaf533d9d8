"""The first look at event files: draw records, set each cell up, and choose the bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...filtering.records.bins import Bins
from ...filtering.records.cell import CellSetup
from ...filtering.records.choices import FEW_BINS, MANY_BINS, Choices
from ...filtering.records.kinds import Kind
from ...filtering.records.problems import Problem
from ...filtering.settings import Settings
from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError
from ...schemas.events.plan import Plan
from ...schemas.limits import MAX_SAMPLES
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import redact
from ..inputs import Inputs, reading_warnings, require_events, without_damaged_files
from .draw import Drawn, draw
from .sharing import set_up_cells

#: The records get more bins if that lowers the noise of some cell's amplitude by this factor.
WORTH_MORE_BINS = 1.04
#: They are also used if they halve a `CellSetup.blur` of over this. About a quarter of it shows in
#: the amplitudes of a pulse that rings.
MOST_BLUR = 0.01
FEWEST_BINS = 8


@dataclass(frozen=True)
class Overrides:
    """The options of the set-up that `Settings` does not hold. None leaves one to the data."""

    noise: Sequence[str] = ()
    pulse_window: tuple[int, int] | None = None
    quiet_samples: tuple[int, int] | None = None
    max_shift: int | None = None
    bins: int | None = None

    def given(self) -> list[str]:
        """Return the flags of those that are set."""
        chosen = (name for name, value in vars(self).items() if value or value == 0)
        return ["--" + name.replace("_", "-") for name in chosen]


@dataclass(frozen=True)
class Look:
    """What the first look has found in n cells.

    Attributes
    ----------
    work
        The plan of the whole records.
    kinds, problems
        The cells that were set up, and by their rows the others.
    edges
        For each kind, the N + 1 edges of its bins.
    settings
        With the fit, the model, the commonest polarity and the period decided.
    has_period
        Whether the files or the user gave the period. If not, times are in samples.
    """

    work: Plan
    drawn: Drawn
    kinds: list[Kind]
    problems: dict[int, Problem]
    edges: list[np.ndarray]
    bins: int
    settings: Settings
    overrides: Overrides
    has_period: bool
    warnings: list[str]

    def __len__(self) -> int:
        return len(self.drawn.keys)

    @property
    def length(self) -> int:
        return self.drawn.records[0].shape[1]

    def groups(self) -> list[str | None]:
        """Return the name of each cell's kind, if it shares one."""
        names = np.full(len(self), None, object)
        for number, kind in enumerate((kind for kind in self.kinds if len(kind) > 1), 1):
            names[kind.rows] = f"kind {number}"
        return names.tolist()

    def cell(self, row: int) -> tuple[CellSetup, np.ndarray]:
        """Return the set-up and the edges of a cell that has no problem."""
        number, member = self._places[row]
        kind = self.kinds[number]
        return kind.cell(member), self.edges[number] + kind.whole_offset[member]

    @cached_property
    def _places(self) -> dict[int, tuple[int, int]]:
        members = ((n, enumerate(kind.rows.tolist())) for n, kind in enumerate(self.kinds))
        return {row: (number, member) for number, rows in members for member, row in rows}


def first_look(
    inputs: Inputs,
    files: Sequence[EventFile],
    settings: Settings,
    overrides: Overrides,
    workers: int | None = None,
) -> Look:
    threads = workers or usable_cores()
    work, drawn = _drawn(inputs, files, threads)
    length = drawn.records[0].shape[1]
    choices = _choices(settings, overrides, length)
    noise, warnings = _noise_runs(inputs, overrides.noise, drawn, work, threads)
    kinds, problems = set_up_cells(drawn, noise, choices, settings.min_events)

    signs = sum(kind.setup.polarity * len(kind) for kind in kinds)
    decided = {
        "fit": str(choices.fit(length)),
        "model": "auto",
        "polarity": "negative" if signs < 0 else "positive",
        "period": work.period or 1.0,
    }
    has_period = settings.has_chosen("period") or work.period is not None
    open_choices = {name: v for name, v in decided.items() if not settings.has_chosen(name)}
    if settings.flat:
        warnings.append("--flat has no effect without --conditions: the set-up finds the shape.")
    settings = replace(settings, flat=False, **open_choices)
    edges, bins = _edges([kind.setup for kind in kinds], length, choices)
    found = (kinds, problems, edges, bins)
    return Look(work, drawn, *found, settings, overrides, has_period, warnings)


def _drawn(inputs: Inputs, files: Sequence[EventFile], threads: int) -> tuple[Plan, Drawn]:
    inputs = replace(inputs, options=replace(inputs.options, whole=True, extras=()))
    work = inputs.plan(files, None)
    require_events(work, inputs)
    drawn, work = without_damaged_files(lambda w: draw(w, threads), work, inputs.skip_bad_files)
    if not len(drawn.keys):
        raise InputError(
            f"{', '.join(map(redact, inputs.events))}: no record is usable: all have a null or an "
            "infinite sample, or no key. Check the columns, or name them with --column."
        )
    return work, drawn


def _choices(settings: Settings, overrides: Overrides, length: int) -> Choices:
    for flag, part, least in (
        ("pulse-window", overrides.pulse_window, FEWEST_BINS),
        ("quiet-samples", overrides.quiet_samples, 1),
    ):
        if part and not 0 <= part[0] <= part[1] - least <= length - least:
            raise InputError(
                f"--{flag} {part[0]}:{part[1]} must be at least {least} of the records' {length} "
                "samples, counted from 0 after any --samples."
            )
    if overrides.quiet_samples and overrides.noise:
        raise InputError("--quiet-samples and --noise both say where the noise is. Give only one.")
    size = (
        overrides.pulse_window[1] - overrides.pulse_window[0] if overrides.pulse_window else length
    )
    if overrides.bins is not None and not FEWEST_BINS <= overrides.bins <= min(size, MAX_SAMPLES):
        raise InputError(
            f"--bins must be from {FEWEST_BINS} to {MAX_SAMPLES}, and no more than the {size} "
            "samples that there are to average."
        )
    if (overrides.max_shift or 0) < 0:
        raise InputError("--max-shift must be 0 or more samples.")
    return Choices(
        int(settings.sign) if settings.has_chosen("polarity") else None,
        settings.saturation,
        overrides.pulse_window,
        overrides.quiet_samples,
        overrides.max_shift,
        overrides.bins,
        settings.threshold,
    )


def _noise_runs(
    inputs: Inputs, paths: Sequence[str], drawn: Drawn, pulses: Plan, threads: int
) -> tuple[list[np.ndarray | None], list[str]]:
    """Return each cell's records of noise. They may have another length than those of pulses."""
    if not paths:
        return [None] * len(drawn.keys), []
    options = replace(inputs.options, select=None, noise_select=None)  # Those are of the pulses.
    inputs, names = replace(inputs, events=paths, options=options), ", ".join(map(redact, paths))
    work, noise = _drawn(inputs, inputs.files(), threads)
    if work.period and pulses.period and not np.isclose(work.period, pulses.period, rtol=1e-3):
        raise InputError(
            f"{names}: its samples are {work.period:g} ns apart, but those of the pulses "
            f"{pulses.period:g} ns. Give noise that was recorded with the same settings."
        )
    rows, warnings = noise.keys.match(drawn.keys), reading_warnings(work)
    if len(noise.keys) == len(drawn.keys) == 1 and rows[0] < 0:
        rows[0] = 0  # Files of one channel take their cell from a name or a header.
        warnings.append(
            f"{names} holds only {noise.keys.describe(0)}, whose noise is used for "
            f"{drawn.keys.describe(0)}."
        )
    if (rows < 0).all():
        raise InputError(
            f"{names} holds none of the events' cells: it starts with {noise.keys.describe(0)}, "
            f"and they with {drawn.keys.describe(0)}. Check that both use the same ids."
        )
    if len(missing := np.flatnonzero(rows < 0)):
        warnings.append(
            f"{names} lacks {len(missing):,} of the cells, such as "
            f"{drawn.keys.describe(missing[0])}. Their noise is from the samples before the pulse."
        )
    return [noise.records[row] if row >= 0 else None for row in rows], warnings


def _gains(cell: CellSetup, bins: Bins, count: int) -> bool:
    """Whether `count` bins on the same window would be worth their cost."""
    start, stop = int(bins.edges[0]), int(bins.edges[-1])
    if stop - start < count:
        return False
    finer = replace(cell, window=(start, stop)).bins(count)
    less_noise = bins.amplitude_noise > WORTH_MORE_BINS * finer.amplitude_noise
    return less_noise or cell.blur(bins.edges) > max(MOST_BLUR, 2 * cell.blur(finer.edges))


def _edges(setups: list[CellSetup], length: int, choices: Choices) -> tuple[list[np.ndarray], int]:
    """Return the edges of each set-up, and the number of bins, which is the same for all."""
    if not choices.is_binned(length):
        return [np.arange(length + 1)] * len(setups), length
    count = choices.bins or min(FEW_BINS, choices.most_bins(length))
    has_room = all(setup.room >= MANY_BINS for setup in setups)
    most = MANY_BINS if has_room and not choices.bins else count
    bins = [setup.bins(count) for setup in setups]
    if most > count and any(map(_gains, setups, bins, [most] * len(bins))):
        bins, count = [setup.bins(most) for setup in setups], most
    return [own.edges for own in bins], count
