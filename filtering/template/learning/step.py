"""One step of learning, which the default job, ``--state``, ``--one-pass`` and ``watch`` all take.

Sums add up only under one model, the *base*. A step learns a base from the drawn pulses, or keeps
the one that it has; sums all events under it; and publishes the model that those sums point to.
The modes differ only in which bases they keep, and in which pass gives them the sums.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...cells import Cells
from ...pooling.pulse_model import (
    Pool,
    learn_pools,
    shared_models,
    with_peer_columns,
    with_shared_bases,
)
from ...shape.learn import Learned
from ...sums.blocks import in_blocks
from ...sums.cell_sums import Arrays, add_rows, spread
from ...sums.columns import Counts, Moments
from ..arrays import filled, widened
from ..draw import ModelDraw
from ..judging import JUDGING, without_prefix
from ..stored import PLAIN, from_columns
from ..templates import MEANS, Templates
from .from_draw import MOST_MODES, sum_drawn
from .knots import most_knots
from .known import Known
from .publish import Published
from .sums import NAMES, ModelSums


def as_arrays(model: Templates) -> Arrays:
    """Return base models as arrays that are stored as sums are, of widths that N alone decides."""
    n, size = model.times.shape
    knots = widened(model.knots, (most_knots(size),), repeat=True)
    curves = widened(model.curves, (MEANS + min(size - 2, MOST_MODES), knots.shape[1] + 2))
    fields = (*PLAIN, "photon_share", "tails", "slope")
    columns = {f"template_{field}": getattr(model, field) for field in fields} | {
        "sample_times": model.times,
        "template_terms": model.terms & model.present[:, None],
        "template_knots": knots,
        "template": curves[:, 0],
        "template_nonlinear": curves[:, 1:MEANS].reshape(n, -1),
        "template_modes": curves[:, MEANS:].reshape(n, -1),
    }
    return {f"model_{name}": filled(values.astype(float)) for name, values in columns.items()}


def from_arrays(known: Known, arrays: Arrays) -> Templates:
    """Undo `as_arrays`. Cells that are not in the arrays have no template."""
    blank = Templates.blank(known.cells, known.times)
    if (found := from_columns(known.cells, without_prefix(arrays).get)) is None:
        return blank
    return blank.with_rows(rows := np.flatnonzero(found.present), found[rows]).trimmed()


@dataclass(frozen=True)
class Earlier:
    """What the earlier runs of a ``--state`` folder left of n cells.

    Attributes
    ----------
    arrays
        The model's part of the state, which may be empty.
    fixed_counts
        (n, 2): the events that the fixed shape selected and used.
    """

    arrays: Arrays
    base: Templates
    fixed_counts: np.ndarray

    @classmethod
    def of(cls, known: Known, state: Arrays | None, rows: np.ndarray) -> Earlier:
        arrays = {n: a[rows] for n, a in (state or {}).items() if n.startswith("model_")}
        counts = np.zeros((len(rows), 2), np.int64)
        if state and "counts" in state:
            counts[:, 0] = Counts.of(state["counts"]).selected[rows]
            counts[:, 1] = Moments.of(state["moments"]).used[rows]
        return cls(arrays, from_arrays(known, arrays), counts)

    @property
    def draw(self) -> ModelDraw | None:
        return ModelDraw.of(self.arrays) if "model_hashes" in self.arrays else None

    @property
    def settled(self) -> np.ndarray:
        """Which cells have a base and a full draw. Until then, a new base loses no pulse."""
        return self.base.present & (self.draw is not None and (self.draw.hashes > 0).all(axis=1))

    def count(self, name: str) -> np.ndarray:
        return self.arrays.get(name, np.zeros(len(self.base), np.int64))

    @property
    def unjudged(self) -> np.ndarray:
        """(n, 2): the selected and the used events that only the fixed shape has judged.

        They are those of the runs before a cell's first model. They cannot be more than the fixed
        shape has selected beyond the model, which also mends a state that counted some twice.
        """
        judged = self.count("model_selected")[:, None]
        stored = self.arrays.get("model_unjudged", np.zeros_like(self.fixed_counts))
        most = (self.fixed_counts[:, :1] - judged).clip(0)
        return np.where(judged == 0, self.fixed_counts, np.minimum(stored, most))


@dataclass(frozen=True)
class LearningStep:
    """The step of n cells, which are the `rows` of a detector.

    Attributes
    ----------
    draw, seen
        The drawn pulses of this run and the earlier ones, and how many they were drawn from.
    kept
        Which cells keep their base. The others have learned it from the draw, if they have one.
    pools
        Those in which some cells have the pool's model as their base.
    """

    rows: np.ndarray
    known: Known
    earlier: Earlier
    draw: ModelDraw
    seen: np.ndarray
    base: Templates
    kept: np.ndarray
    pools: list[Pool]

    @classmethod
    def begin(
        cls,
        rows: np.ndarray,
        known: Known,
        earlier: Earlier,
        new: Arrays,
        base: Templates,
        kept: np.ndarray,
    ) -> LearningStep:
        """Add a pass's `new` draw to the earlier one, and learn the bases that are not `kept`."""
        draw, seen = ModelDraw.of(new), new["model_selected"] + earlier.count("model_seen")
        if earlier.draw is not None:
            draw = draw.merged(earlier.draw)
        pools = learn_pools(known, draw, seen, ~kept | (seen < draw.places))
        base, alone = with_shared_bases(base, pools), np.ones(len(rows), bool)
        for pool in pools:
            alone[pool.sharing] = False
        if len(anew := np.flatnonzero(alone & ~kept & (seen >= known.settings.min_events))):
            own = draw if len(anew) == len(rows) else draw.take(anew)
            base = base.with_rows(anew, known[anew].learn(own, seen[anew] < draw.places)).trimmed()
        return cls(rows, known, earlier, draw, seen, base, kept & alone, pools)

    def sums(self, summed: np.ndarray, new: ModelSums | None) -> ModelSums:
        """Return the sums of all events under the bases, as far as they can be had.

        `new` has those of this run's events for the cells that were `summed` in a pass. Their
        earlier events are in the stored sums if the base is the same, and else in the earlier
        draw. Of the other cells there are only the drawn pulses.
        """
        sums, earlier, present = ModelSums.zeros(self.base), self.earlier, self.base.present
        stored = self.kept & earlier.base.present & (NAMES[0] in earlier.arrays)
        if stored.any():
            sums.add(stored, ModelSums.of(earlier.arrays).take(stored))
        if earlier.draw is not None:
            self._add_drawn(sums, earlier.draw, present & summed & ~stored)
        if new is not None:
            sums.add(summed, new)
        self._add_drawn(sums, self.draw, present & ~summed & ~stored)
        return sums

    def _add_drawn(self, sums: ModelSums, draw: ModelDraw, wanted: np.ndarray) -> None:
        def add(block: slice) -> None:
            some = rows[block]
            sums.add(some, sum_drawn(self.base[some], draw.pulses(some), threshold[some])[1])

        if len(rows := np.flatnonzero(wanted)):
            threshold = self.known.threshold(self.base)
            in_blocks(add, len(rows), draw.values_each())

    def publish(self, sums: ModelSums, fixed: Learned) -> tuple[Published, Arrays]:
        """Return the models that the sums point to, and what the next run needs, if any."""
        outcome = fixed.outcome[self.rows]
        given = (self.known, self.base, sums, self.draw)
        published = Published.of(*given, self.seen, outcome, shared_models(self.pools, *given))
        if fixed.state is None:
            return published, {}
        state = as_arrays(self.base) | dict(zip(NAMES, sums, strict=True)) | self.draw.stored()
        return published, state | {"model_seen": self.seen}

    def finish(
        self, cells: Cells, fixed: Learned, published: Published, judging: Arrays, state: Arrays
    ) -> Learned:
        """Return the results of all `cells`. `judging` has this run's sums of the published."""
        learned = replace(fixed, warnings=[*fixed.warnings, *published.warnings])
        if len(some := published.rows):
            totals = {"model_unjudged": self.earlier.unjudged[some]}
            for name in (f"model_{name}" for name in JUDGING):
                totals[name] = judging[name]
                if name in self.earlier.arrays:
                    totals[name] = add_rows(
                        totals[name], slice(None), self.earlier.arrays[name][some]
                    )
            state = state and state | spread(totals, some, len(self.rows))
            own = without_prefix(judging | totals)
            learned = published.results(cells, learned, self.rows[some], own)
        if published.shared:
            columns = with_peer_columns(learned.columns, self.rows, published.shared)
            learned = replace(learned, columns=columns)
        if learned.state is None:
            return learned
        # A cell that sits this run out, as a stuck one does, keeps what it had.
        stored, whole = _upgraded(learned.state), spread(state, self.rows, len(cells))
        idle = np.setdiff1d(np.arange(len(cells)), self.rows)
        for name in whole.keys() & stored.keys():
            whole[name] = widened(whole[name], stored[name].shape[1:])
            whole[name][idle] = widened(stored[name][idle], whole[name].shape[1:])
        return replace(learned, state=stored | whole)


def _upgraded(state: Arrays) -> Arrays:
    """Return a state whose sums have the totals of this format version."""
    return state | ({NAMES[0]: ModelSums.of(state).totals} if NAMES[0] in state else {})
