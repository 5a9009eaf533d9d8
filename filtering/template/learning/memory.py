"""What a run keeps of the pulse model for the next run of a ``--state`` folder."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sums.cell_sums import Arrays
from ...sums.columns import Counts, Moments
from ...sums.drawn import drawn_pulses
from .. import event_kernel as kernel
from ..spline import widened
from ..stored import PLAIN_COLUMNS, from_columns
from ..templates import MEANS, Templates
from .knots import most_knots
from .sums import NAMES, ModelSums, fit_drawn
from .teacher import Teacher, in_threads
from .train import MOST_MODES

DRAW = ("model_hashes", "model_sample")


def as_arrays(model: Templates) -> Arrays:
    """Return models as arrays that are stored as sums are, of widths that depend on N alone."""
    n, size = model.times.shape
    knots = widened(model.knots, (most_knots(size),), repeat=True)
    curves = widened(model.curves, (MEANS + min(size - 2, MOST_MODES), knots.shape[1] + 2))
    columns = {name: getattr(model, field) for field, name in PLAIN_COLUMNS.items()} | {
        "sample_times": model.times,
        "template_terms": model.terms & model.present[:, None],
        "template_knots": knots,
        "template": curves[:, 0],
        "template_nonlinear": curves[:, 1:MEANS].reshape(n, -1),
        "template_modes": curves[:, MEANS:].reshape(n, -1),
        "template_slope": model.slope,
    }
    return {f"model_{name}": np.nan_to_num(values * 1.0) for name, values in columns.items()}


def from_arrays(teacher: Teacher, arrays: Arrays) -> Templates:
    found = from_columns(teacher.cells, lambda name: arrays.get(f"model_{name}"))
    return Templates.blank(teacher.cells, teacher.times) if found is None else found.trimmed()


def merged(draw: Arrays, earlier: Arrays) -> Arrays:
    """Return the draw that the events of two draws would have given together."""
    if DRAW[0] not in earlier:
        return {name: draw[name] for name in DRAW}
    hashes, sample = (np.concatenate([draw[n], earlier[n]], axis=1) for n in DRAW)
    best = np.argsort(hashes, axis=1)[:, -draw[DRAW[0]].shape[1] :]
    rows = np.arange(len(best))[:, None]
    return dict(zip(DRAW, (hashes[rows, best], sample[rows, best]), strict=True))


def sums_of_draw(teacher: Teacher, model: Templates, draw: Arrays, rows: np.ndarray) -> ModelSums:
    """Return the sums of the drawn pulses in some rows, and zeros in the others."""
    sums = ModelSums.zeros(model.packed(0.0))

    def block(part: np.ndarray) -> None:
        some = rows[part]
        pulses = drawn_pulses(*(draw[name][some] for name in DRAW))
        sums.put(
            some,
            fit_drawn(model[some], pulses, teacher.threshold(model[some], some), kernel.SUM)[1],
        )

    if len(rows):
        in_threads(block, len(rows), draw[DRAW[1]][:1].size)
    return sums


@dataclass(frozen=True)
class Memory:
    """The earlier runs of n cells.

    Sums add up only under one model, the *anchor*. While a cell's draw has free places it holds
    every pulse so far, so the anchor can be learned afresh and nothing is lost. Once the draw is
    full, the anchor stays.
    """

    arrays: Arrays
    anchor: Templates

    @classmethod
    def of(cls, teacher: Teacher, earlier: Arrays | None, rows: np.ndarray) -> Memory:
        arrays = {n: a[rows] for n, a in (earlier or {}).items() if n.startswith("model_")}
        if earlier and "counts" in earlier:
            counts = Counts.of(earlier["counts"]).selected, Moments.of(earlier["moments"]).used
            arrays["model_fixed"] = np.column_stack(counts)[rows].astype(np.int64)
        return cls(arrays, from_arrays(teacher, arrays))

    @property
    def settled(self) -> np.ndarray:
        """Which cells keep their anchor."""
        if DRAW[0] not in self.arrays:
            return np.zeros(len(self.anchor), bool)
        return self.anchor.present & (self.arrays[DRAW[0]] > 0).all(axis=1)

    def sums(
        self, teacher: Teacher, anchor: Templates, kept: np.ndarray, due: np.ndarray
    ) -> ModelSums:
        """Return the earlier sums under these anchors: stored where `kept`, else drawn if `due`."""
        anew = np.flatnonzero(anchor.present & ~kept & due & (DRAW[0] in self.arrays))
        sums = sums_of_draw(teacher, anchor, self.arrays, anew)
        if NAMES[0] in self.arrays:
            sums.put(np.flatnonzero(kept), ModelSums.of(self.arrays).take(kept))
        return sums
