"""Which cells need a look, and why. docs/explain/verdicts.md states the rules."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.special import chdtrc, chdtri, stdtrit

from ..schemas import findings as stored
from ..schemas.keys import GAIN_MASK, PHASE_MASK, Keys
from ..schemas.results.files import matrix

#: Each finding's name in the API and its words on the page, the gravest first.
FINDINGS = {name: finding.title for name, finding in stored.FINDINGS.items()}
#: This share of outliers is too many, however many the other cells have.
MANY_OUTLIERS = 0.2
#: No departure of fewer standard deviations counts: a detector has 10⁵ to 10⁶ cells.
DEVIATIONS = 6.0
FEWEST_PEERS = 10
_BLOCK = 8192
#: The manifest of a one-pass result says under this key what its Q² after is.
UNTAUGHT_KEY = "q2_after"
#: How the reason of a cell ends that one pass could not cut and sum.
MOVED = "learned from drawn pulses alone"
_STATUS_WEIGHT = ("pooled", "too_few_events", "bad_channel", "no_conditions", "bad_conditions")


@dataclass(frozen=True)
class Examination:
    """What is known of n cells beyond their constants. Arrays are (n,), and NaN where unknown.

    Attributes
    ----------
    median
        Of Q², ``before`` and ``after``.
    outliers
        The share of events in the tail of the corrected Q², beyond what a χ² puts there.
    size, significance
        The largest |Ψ| as a share of the pulse's peak, and in units of its error.
    flags
        (n, len(FINDINGS)) bool.
    order
        The rows, worst first.
    place
        Each cell's best rank among the cells that share one of its findings. Taking the lowest
        gives a sample in which a rare finding is not crowded out by a common one.
    """

    median: dict[str, np.ndarray]
    outliers: np.ndarray
    size: np.ndarray
    significance: np.ndarray
    flags: np.ndarray
    order: np.ndarray
    place: np.ndarray

    @property
    def flagged(self) -> np.ndarray:
        return np.asarray(self.flags.any(axis=1))


def ndf_of(constants: pa.Table) -> int:
    """Return the degrees of freedom of Q²: the commonest, where the cells' models differ."""
    return int(np.bincount(constants["ndf"].drop_null().to_numpy(), minlength=2).argmax()) or 1


def tail_bin(edges: np.ndarray, ndf: int) -> int:
    """Return the first bin of the tail, where a χ² has at most 0.1% if the edges reach so far."""
    return min(int(np.searchsorted(edges, chdtri(ndf, 1e-3))), len(edges) - 1)


@np.errstate(all="ignore")
def medians(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the median of each histogram (n, bins); NaN if it is empty."""
    if len(counts) > _BLOCK:
        blocks = np.array_split(counts, len(counts) // _BLOCK + 1)
        return np.concatenate([medians(block, edges) for block in blocks])
    running, rows = counts.cumsum(axis=1), np.arange(len(counts))
    half = running[:, -1] / 2
    at = (running >= half[:, None]).argmax(axis=1)
    within = 1 - (running[rows, at] - half) / counts[rows, at]
    return edges[at] + within * np.append(np.diff(edges), 0)[at]


def overall_median(counts: np.ndarray, edges: np.ndarray) -> float:
    """Return the median Q² of all cells' selected events: that of the terminal and of the page."""
    return float(medians(counts.sum(axis=0, dtype=np.int64)[None], edges)[0])


def flag_of(constants: pa.Table, name: str, otherwise: bool = False) -> np.ndarray:
    """Return a column of truth values, with `otherwise` for null and where there is no column."""
    if name not in constants.column_names:
        return np.full(len(constants), otherwise)
    return constants[name].fill_null(otherwise).to_numpy()


def piled_up(constants: pa.Table) -> np.ndarray:
    """Return the cells whose noise includes pile-up, so that Q² has only the mean of a χ²."""
    if "pileup_kurtosis" not in constants.column_names:
        return np.zeros(len(constants), bool)
    return np.isfinite(constants["pileup_kurtosis"].cast(pa.float64()).to_numpy())


def untested_cells(constants: pa.Table) -> int:
    """Count the cells with enough events, whose amplitudes were too alike to test the shape."""
    judged, tested = (
        constants[name].is_valid() for name in ("chi2_restored", "amplitude_dependent")
    )
    return int((judged.to_numpy() & ~tested.to_numpy()).sum())


@np.errstate(all="ignore")
def examine(
    constants: pa.Table, edges: np.ndarray, q2_counts: dict[str, np.ndarray]
) -> Examination:
    """Apply the rules to every cell."""
    n = len(constants)
    ndf, status = ndf_of(constants), _codes(constants["status"], _STATUS_WEIGHT)
    shape = matrix(constants["shape"])
    psi, error = (matrix(constants[name], shape.shape[1]) for name in ("psi", "psi_error"))
    corrected = status <= 1
    size = np.where(corrected, _largest(psi) / _largest(shape), np.nan)
    significance = np.where(corrected, _largest(psi / error), np.nan)
    median = {when: medians(counts, edges) for when, counts in q2_counts.items()}

    after, tail = q2_counts["after"], tail_bin(edges, ndf)
    events = after.sum(axis=1)
    outliers = np.maximum(after[:, tail:].sum(axis=1) / events - chdtrc(ndf, edges[tail]), 0)
    outliers[piled_up(constants)] = 0  # Its tail is part of the noise.
    many, departure = _against_peers(constants, status == 0, outliers, events, psi, error)

    failed = ~flag_of(constants, "chi2_restored", True)
    reasons = constants["reason"].combine_chunks().dictionary_encode()
    moved = np.array(
        [str(reason).endswith(MOVED) for reason in reasons.dictionary.to_pylist()], bool
    )
    misfit = abs(np.log(median["after"] / chdtri(ndf, 0.5)))
    weight = status - constants["bad"].to_numpy() * 3.0  # A channel known to be bad is no news.
    found = stored.findings_of(constants)
    found |= {
        "outliers": many & ~failed,
        "unlike_peers": found.get("unlike_peers", False) | (departure > 1),
        "moved": moved[reasons.indices.to_numpy()],  # Earlier formats say so only in the reason.
        "status": status > 0,
    }
    if "held_back" in constants.column_names:
        found["held_back"] = constants["held_back"].is_valid().to_numpy()
    flags = np.column_stack([found.get(name, np.zeros(n, bool)) for name in FINDINGS])
    # Among the cells that share a finding, the worst is that with the largest of these.
    measures = {
        "far_from_prediction": size,
        "outliers": outliers,
        "unlike_peers": departure,
        "moved": size,
        "status": weight,
    }
    gravity = [np.nan_to_num(measures.get(name, misfit)) for name in FINDINGS]

    flagged, gravest = flags.any(axis=1), flags.argmax(axis=1)
    within = np.where(flagged, np.choose(gravest, gravity), median["after"])
    order = np.lexsort((-within, gravest, ~flagged))
    place = n + np.argsort(order)
    for flag, how in zip(flags.T, gravity, strict=True):
        rows = np.flatnonzero(flag)[np.argsort(-how[flag], kind="stable")]
        place[rows] = np.minimum(place[rows], np.arange(len(rows)))
    return Examination(median, outliers, size, significance, flags, order, place)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(abs(values), axis=1, initial=np.nan)


def _codes(column: pa.ChunkedArray, words: tuple[str, ...]) -> np.ndarray:
    """Return 1 + the index of each value among `words`, or 0."""
    coded = column.combine_chunks().dictionary_encode()
    known = [words.index(w) + 1 if w in words else 0 for w in coded.dictionary.to_pylist()]
    return np.array(known, np.int64)[coded.indices.to_numpy()]


def _peer_groups(constants: pa.Table, rows: np.ndarray) -> list[np.ndarray]:
    """Split rows into those of one group, gain and phase."""
    group = np.zeros(len(constants), np.int64)
    if "group" in constants.column_names:
        coded = constants["group"].combine_chunks().dictionary_encode()
        group += coded.indices.fill_null(-1).to_numpy()
    gain_phase = Keys.from_table(constants).gain_phase & (GAIN_MASK | PHASE_MASK)
    _, pool = Keys(group, gain_phase)[rows].unique()
    parts = np.split(rows[np.argsort(pool, kind="stable")], np.cumsum(np.bincount(pool))[:-1])
    return [part for part in parts if len(part) >= FEWEST_PEERS]


def _against_peers(
    constants: pa.Table,
    ok: np.ndarray,
    outliers: np.ndarray,
    events: np.ndarray,
    psi: np.ndarray,
    error: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return which cells have many outliers, and how odd each Ψ is: over 1 is too odd."""
    limit, departure = np.full(len(ok), MANY_OUTLIERS), np.zeros(len(ok))
    for rows in _peer_groups(constants, np.flatnonzero(ok)):
        limit[rows] = np.fmin(MANY_OUTLIERS, 2 * np.median(outliers[rows]) + 0.01)
        distance = abs(psi[rows] - np.median(psi[rows], axis=0))
        scatter = 1.4826 * np.median(distance, axis=0)
        # The scatter of a few peers is itself uncertain, as if it had 0.37 n degrees of freedom.
        allowed = max(DEVIATIONS, -stdtrit(0.37 * len(rows), 1e-3 / psi.size))
        departure[rows] = _largest(distance / np.hypot(scatter, error[rows])) / allowed
    # The square root of a count scatters by 1/2, so this is 3σ above the limit.
    excess = np.sqrt(outliers * events) - np.sqrt(limit * events)
    return ok & (excess > 1.5), departure
