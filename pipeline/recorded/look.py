"""The first look at event files: draw records, set each cell up, and choose the bins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...filtering.fit import Fit
from ...filtering.records.bins import Bins
from ...filtering.records.cell import (
    FEW_BINS,
    CellSetup,
    Choices,
    Problem,
    bin_limit,
    default_fit,
    set_up_cell,
)
from ...filtering.settings import Settings
from ...filtering.sums.blocks import usable_cores
from ...schemas.errors import InputError
from ...schemas.events.plan import Plan
from ...schemas.limits import MAX_SAMPLES
from ...schemas.storage.listing import EventFile
from ...schemas.storage.urls import redact
from ..inputs import Inputs, reading_warnings, require_events, without_damaged_files
from .draw import Drawn, draw

#: The records get more bins if that lowers the noise of some cell's amplitude by this factor.
WORTH_MORE_BINS = 1.04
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
    noise
        For each cell its records from ``--noise``, or None.
    edges
        (n, N + 1): the bins.
    settings
        With the fit, the model, the commonest polarity and the period decided.
    has_period
        Whether the files or the user gave the period. If not, times are in samples.
    """

    work: Plan
    drawn: Drawn
    noise: list[np.ndarray | None]
    cells: list[CellSetup | Problem]
    edges: np.ndarray
    settings: Settings
    overrides: Overrides
    has_period: bool
    warnings: list[str]

    @property
    def length(self) -> int:
        return self.drawn.records[0].shape[1]

    @property
    def is_binned(self) -> bool:
        return self.edges.shape[1] - 1 < self.length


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
    each = zip(drawn.records, drawn.extremes, noise, strict=True)
    cells = [set_up_cell(records, extremes, run, choices) for records, extremes, run in each]
    cells = _with_shared_rails(cells, drawn)

    signs = sum(cell.polarity for cell in cells if isinstance(cell, CellSetup))
    fit = default_fit(choices.is_binned(length))
    decided = {
        "fit": str(fit if length > fit.count + 1 else Fit()),
        "model": "auto",
        "polarity": "negative" if signs < 0 else "positive",
        "period": work.period or 1.0,
    }
    has_period = settings.has_chosen("period") or work.period is not None
    open_choices = {name: v for name, v in decided.items() if not settings.has_chosen(name)}
    if settings.flat:
        warnings.append("--flat has no effect without --conditions: the set-up finds the shape.")
    settings = replace(settings, flat=False, **open_choices)
    edges = _edges(cells, length, choices)
    return Look(work, drawn, noise, cells, edges, settings, overrides, has_period, warnings)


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
    inputs, names = replace(inputs, events=paths), ", ".join(map(redact, paths))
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


def _with_shared_rails(cells: list[CellSetup | Problem], drawn: Drawn) -> list[CellSetup | Problem]:
    """Give a rail that several cells show to those that never pass it: they share an ADC."""
    shared = list(cells)
    for sign in (1, -1):
        alike = {
            i: c for i, c in enumerate(cells) if isinstance(c, CellSetup) and c.polarity == sign
        }
        rails = [cell.rail for cell in alike.values() if cell.rail is not None]
        if len(rails) < 2 or len(set(rails)) > 1:
            continue
        for i, cell in alike.items():
            seen = np.concatenate([drawn.records[i], drawn.extremes[i]]).astype(float)
            if (sign * seen).max() <= sign * rails[0]:
                shared[i] = replace(cell, rail=rails[0])
    return shared


def _gains(cell: CellSetup, bins: Bins, count: int) -> bool:
    """Whether `count` bins on the same window would be worth their cost."""
    start, stop = int(bins.edges[0]), int(bins.edges[-1])
    if stop - start < count:
        return False
    finer = replace(cell, window=(start, stop)).bins(count)
    return bins.amplitude_noise > WORTH_MORE_BINS * finer.amplitude_noise


def _edges(cells: list[CellSetup | Problem], length: int, choices: Choices) -> np.ndarray:
    """All cells of a result have the same number of bins."""
    if not choices.is_binned(length):
        return np.tile(np.arange(length + 1), (len(cells), 1))
    found = {i: cell for i, cell in enumerate(cells) if isinstance(cell, CellSetup)}
    most = bin_limit(length, choices)
    count = choices.bins or min(FEW_BINS, most)
    bins = [cell.bins(count) for cell in found.values()]
    pairs = zip(found.values(), bins, strict=True)
    if most > count and any(_gains(cell, own, most) for cell, own in pairs):
        bins, count = [cell.bins(most) for cell in found.values()], most
    edges = np.tile(np.arange(count + 1) * length // count, (len(cells), 1))
    for row, own in zip(found, bins, strict=True):
        edges[row] = own.edges
    return edges
