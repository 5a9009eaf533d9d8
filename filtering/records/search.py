"""The first look at a cell's records, before its pulse or its noise is known."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from .spectrum import MAD_TO_SIGMA

#: An edge this many times its noise is a pulse's. It is high, as that noise is only a guess.
CLEAR = 8.0
#: The chance that noise alone passes for a pulse in the mean record.
FALSE_ALARM = 1e-5
#: Clear edges in this share of the records are pulses, however short. Those that outlast one
#: sample need only the second share.
COMMON, RARE = 0.1, 0.02
#: Pulses this many times further from the others in time than those spread are strays.
STRAY = 2


@dataclass(frozen=True)
class Arrivals:
    """The records (k,) that show a pulse, and roughly how late (k,) each pulse is, in samples."""

    rows: np.ndarray
    shifts: np.ndarray

    def without_strays(self) -> Arrivals:
        """Leave out pulses far from the others in time, such as dark counts."""
        early, late = np.quantile(self.shifts, [0.2, 0.8])
        fence = STRAY * (late - early + 1)
        inside = (self.shifts >= early - fence) & (self.shifts <= late + fence)
        return Arrivals(self.rows[inside], self.shifts[inside])


def adc_step(records: np.ndarray) -> float:
    """Return the smallest difference between two of the values, or 1 if they are all equal."""
    values = np.unique(records[:: 1 + records.size // 50_000])
    return float(np.diff(values).min()) if len(values) > 1 else 1.0


def find_pulses(records: np.ndarray, step: float, *, align: bool) -> Arrivals | None:
    """Return the records (n, L) that stand out from noise, or None if none nor their mean does."""
    count, length = records.shape
    clear, chance = [], 1.0
    for width, edges in _edges(records):
        if count > 2:
            error = np.hypot(edges.std(axis=0, ddof=1), step / 4 / width) / np.sqrt(count)
            largest = (abs(edges.mean(axis=0)) / error).max()
            chance = min(chance, 4 * length * stdtr(count - 1, -largest))
        noise = max(_quietest(edges, width), step / np.sqrt(6 * width))
        if count * length >= 64 * width:
            clear.append((width, np.flatnonzero(abs(edges).max(axis=1) > CLEAR * noise)))
    counts = [len(rows) for _, rows in clear]
    most, lasting = max(counts, default=0), max(counts[1:] or counts, default=0)
    # Rare pulses do not show in the mean. They must outlast a sample, or they are glitches.
    are_rare = lasting >= 3 and (lasting > RARE * count or chance > FALSE_ALARM)
    if most > COMMON * count or are_rare:
        # The finest scale that sees nearly all of them times them best.
        width, rows = next(seen for seen in clear if len(seen[1]) >= 0.9 * most)
        times = _edge_times(records[rows], width) if align else np.zeros(len(rows), int)
        return Arrivals(rows, times - int(np.median(times))).without_strays()
    if chance > FALSE_ALARM:
        return None
    return Arrivals(np.arange(count), np.zeros(count, int))


def _edges(records: np.ndarray, width: int = 1) -> Iterator[tuple[int, np.ndarray]]:
    """Yield, for widths that double, the mean of that many samples less that of those before."""
    means, size = records, 1
    while size == 1 or 4 * size <= records.shape[1]:
        if size >= width:
            yield size, means[:, size:] - means[:, :-size]
        means, size = (means[:, size:] + means[:, :-size]) / 2, 2 * size


def _quietest(edges: np.ndarray, width: int) -> float:
    """Return the noise of the edges in the quietest part of the record."""
    apart = edges[:, :: max(width, edges.size // 40_000)]
    parts = int(np.clip(apart.size // 200, 1, min(8, apart.shape[1])))
    return MAD_TO_SIGMA * min(float(np.median(abs(p))) for p in np.array_split(apart, parts, 1))


def _edge_times(records: np.ndarray, width: int) -> np.ndarray:
    """Return when each record first nears its steepest, in the direction that most begin with."""
    _, edges = next(_edges(records, width))
    first = (abs(edges) >= 0.6 * abs(edges).max(axis=1, keepdims=True)).argmax(axis=1)
    edges *= 1 if np.median(edges[np.arange(len(edges)), first]) > 0 else -1
    return (edges >= 0.7 * edges.max(axis=1, keepdims=True)).argmax(axis=1)
