"""How two tables of constants differ, for ``compare`` and for each window of ``watch``."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..filtering.fit import TERMS
from ..filtering.quality.drift import Pair, chance_limit, largest_move, least_largest_pull
from ..filtering.settings import Settings
from ..filtering.template.drift import Pulses, have_other_bins, pairs_of
from ..filtering.template.start import sample_times
from ..filtering.template.stored import templates_of
from ..filtering.template.templates import Templates
from ..schemas.conditions.table import conditions_from_table
from ..schemas.errors import InputError
from ..schemas.keys import KEY_COLUMNS, Keys
from ..schemas.results.files import CONSTANTS, matrix, read_table
from ..schemas.storage.urls import redact
from ..transforms.procedures.prepare import cells_of, resolve_fit

_NEEDED = ("cell_id", "status", "shape", "psi_error", "n_used", "ofc_a")
_OPTIONAL = ("pedestal", "psi_error_noise", "amplitude_scale_error", "terms", "derivative", "psi")
_OPTIONAL += ("ofc_b", "ofc_c", "time_offset", "record_edges", "record_pulse")
_OPTIONAL += ("sigma", "autocorrelation", "covariance", "made_with_fit", "sample_times")
#: A change of the amplitude scale by less than this fraction is not reported.
SCALE_RESOLUTION = 1e-3


@dataclass(frozen=True)
class Comparison:
    """How two results differ.

    Attributes
    ----------
    compared
        How many cells have a shape of their own in both.
    drifted
        For each cell that drifted, the worst first: the key; the ``significance`` of the change of
        its usual pulse, and the ``limit`` on that; the ``sample`` that moved most, and its
        ``change`` as a fraction of the peak; ``scale``, the fraction by which amplitudes changed;
        ``shape_changed`` and ``scale_changed``; and the ``terms`` of its model that changed.
    status_changes
        How many cells went from one status to another; ``absent`` is a cell without a row.
    model_changes
        How many of the compared cells went from one set of terms to another.
    """

    compared: int
    drifted: pa.Table
    status_changes: dict[str, int]
    model_changes: dict[str, int] = field(default_factory=dict)


def read_shapes(folder: str) -> pa.Table:
    """Return the columns of a result's constants that a comparison needs."""
    table = read_table(folder, CONSTANTS, [*KEY_COLUMNS[1:], *_NEEDED, *_OPTIONAL])
    if missing := [name for name in _NEEDED if name not in table.column_names]:
        raise InputError(
            f"{redact(folder)}: its constants have no {missing[0]}. Give a folder that ofcal "
            "calibrate or ofcal watch wrote."
        )
    return read_table(folder, CONSTANTS) if "terms" in table.column_names else table


def compare_constants(old: pa.Table, new: pa.Table) -> Comparison:
    """Compare the cells whose status is ``ok`` in both tables of constants."""
    keys = Keys.from_table(new)
    rows = Keys.from_table(old).find(keys)
    was = np.append(old["status"].to_numpy(), "absent")[rows]
    now = new["status"].to_numpy()
    changes = Counter(f"{a} to {b}" for a, b in zip(was[was != now], now[was != now], strict=True))
    gone = np.delete(old["status"].to_numpy(), rows[rows >= 0])
    changes.update(f"{status} to absent" for status in gone)

    both = np.flatnonzero((was == "ok") & (now == "ok"))
    if not len(both):
        return Comparison(0, pa.table({}), dict(changes))
    old, new, keys = old.take(rows[both]), new.take(both), keys[both]
    found = _differences(old, new)
    flagged = np.flatnonzero(
        found["shape_changed"] | found["scale_changed"] | (found["terms"] != "")
    )
    rescaled = np.where(found["scale_changed"], abs(found["scale"]), 0)
    worst = flagged[np.lexsort((-found["significance"][flagged], -rescaled[flagged]))]
    columns = {name: values[worst] for name, values in found.items()}
    columns["terms"] = pa.array(columns["terms"], pa.string())
    was, now = _terms(old), _terms(new)
    changed = Counter(f"{a} to {b}" for a, b in zip(was[was != now], now[was != now], strict=True))
    drifted = pa.table(keys[worst].columns() | columns)
    return Comparison(len(both), drifted, dict(changes), dict(changed))


def _differences(old: pa.Table, new: pa.Table) -> dict[str, Any]:
    """Return the columns of `Comparison.drifted` for two tables of the same cells."""
    modelled = bool((_terms(old) != "fixed").any() or (_terms(new) != "fixed").any())
    first, second = _pulses(old, modelled), _pulses(new, modelled)
    _check_samples(first, second)
    first, second, noise_error = _less_common_noise(old, first, new, second)
    other_set_up = _have_other_set_ups(first, second)
    first = replace(first, free_time=first.free_time | other_set_up)

    pairs = list(pairs_of(first, second))
    tests = sum(pair.old.size for _, _, pair, _ in pairs)
    limit = chance_limit(np.minimum(first.events, second.events), tests)
    (_, _, usual, factor), *of_terms = pairs
    significance = least_largest_pull(usual, limit)
    sample, change = largest_move(usual)
    scale, scale_error = _scale_change(usual, factor, _numbers(old, "ofc_a", usual.old.shape[1]))
    allowed = np.maximum(limit * np.hypot(scale_error, noise_error), SCALE_RESOLUTION)
    allowed[other_set_up] = np.inf  # Each takes its scale from the peak of its own mean pulse.

    changed = {term: np.zeros(len(old), bool) for term in TERMS}
    common = np.where((significance > limit)[:, None], usual.new - usual.old, 0)
    for term, rows, pair, _ in of_terms:
        if term != "variation":  # What all pulses have drifted by is not the term's.
            pair = replace(pair, new=pair.new - common[rows])
        changed[term][rows] |= least_largest_pull(pair, limit[rows]) > limit[rows]
    terms = np.full(len(old), "", object)
    for row in np.flatnonzero(np.any(list(changed.values()), axis=0)):
        terms[row] = ",".join(term for term in TERMS if changed[term][row])
    return {
        "significance": significance,
        "limit": limit,
        "sample": sample,
        "change": change,
        "scale": scale,
        "shape_changed": significance > limit,
        "scale_changed": abs(scale) > allowed,
        "terms": terms,
    }


def _scale_change(pair: Pair, factor: np.ndarray, ofc: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return by what fraction the amplitude of today's pulse has changed, and the error of that.

    The new constants read 1 on the new pulse, which is ``pair.new`` over the `factor`. The old OFCs
    read a·g on it, with an error that the samples' errors bound however they are correlated.
    """
    known = np.isfinite(pair.error)
    reads = np.vecdot(ofc, np.where(known, pair.new, pair.old)) / np.vecdot(ofc, pair.old) / factor
    error = np.vecdot(abs(ofc), np.where(known, pair.error, 0))
    return 1 / reads - 1, np.where(known.any(axis=1), error, np.inf)


def _terms(constants: pa.Table) -> np.ndarray:
    if "terms" not in constants.column_names:
        return np.full(len(constants), "fixed", object)
    return constants["terms"].fill_null("fixed").to_numpy()


def _pulses(constants: pa.Table, with_models: bool) -> Pulses:
    shape = matrix(constants["shape"])
    size, offset = shape.shape[1], _numbers(constants, "time_offset")
    slope, fixed = _numbers(constants, "derivative", size), _terms(constants) == "fixed"
    # With --keep-time, Ψ has no part in time, and the pulses came `offset` later than the shape.
    taken = np.vecdot(_numbers(constants, "ofc_b", size), _numbers(constants, "psi", size))
    kept = fixed & (abs(taken) < abs(offset) / 2)
    models, unknown = _models(constants) if with_models else None, np.zeros(len(shape), bool)
    walk, free_time = _numbers(constants, "template_walk", 2), kept
    if models is not None:
        early, _, late = models.typical.T
        # Format version 2 did not store the walk.
        unknown = models.nonlinear & models.timed & ~models.arrival & (walk[:, 1] == 0)
        free_time = kept | unknown | models.arrival | (early > 0) | (late < 0)
    return Pulses(
        shape=shape - np.where(kept, offset, 0)[:, None] * slope,
        error=matrix(constants["psi_error"], size),
        slope=slope,
        events=constants["n_used"].to_numpy(),
        free_time=free_time,
        free_slope=unknown,
        time_error=_numbers(constants, "time_offset_error"),
        walk=walk[:, 0],
        walk_error=walk[:, 1],
        free_level=np.asarray(_numbers(constants, "ofc_c", size).any(axis=1)),
        edges=_lists(constants, "record_edges", size + 1),
        raw=_lists(constants, "record_pulse"),
        models=models,
    )


def _models(constants: pa.Table) -> Templates:
    conditions = conditions_from_table(constants)
    rows = conditions.keys.find(Keys.from_table(constants))
    cells = cells_of(conditions, resolve_fit(conditions, Settings()).fitted, rows)
    try:
        return templates_of(cells) or Templates.blank(cells, sample_times(cells, 1.0))
    except ValueError as error:
        raise InputError(f"The results cannot be compared: {error}.") from None


def _check_samples(first: Pulses, second: Pulses) -> None:
    whole = [np.isfinite(each.raw).all(axis=1) & (each.raw.size > 0) for each in (first, second)]
    averaged = [(np.diff(each.edges) > 1).any(axis=1) for each in (first, second)]
    if not (
        (have_other_bins(first, second) | averaged[0] | averaged[1]) & ~(whole[0] & whole[1])
    ).any():
        return
    kinds = [
        f"{each.shape.shape[1]} {'bins of whole records' if bins.any() else 'samples'}"
        for each, bins in zip((first, second), averaged, strict=True)
    ]
    raise InputError(
        f"The first result has shapes of {kinds[0]} and the second of {kinds[1]}. Calibrate both "
        "with the same --samples, or give the first as the --conditions of the second."
    )


def _have_other_set_ups(first: Pulses, second: Pulses) -> np.ndarray:
    """Return where each result began with a look at whole records of its own."""
    if first.raw.shape != second.raw.shape:
        return np.ones(len(first.raw), bool)
    return np.asarray((abs(first.raw - second.raw) > 0).any(axis=1))


def _less_common_noise(
    old: pa.Table, first: Pulses, new: pa.Table, second: Pulses
) -> tuple[Pulses, Pulses, np.ndarray]:
    """Take out of the errors what one noise run, told by its pedestal, did to both results alike.

    The third value is the error that different noise runs give to the change of scale.
    """
    same = _numbers(old, "pedestal") == _numbers(new, "pedestal")
    same &= ~have_other_bins(first, second)
    if same.any():
        size = first.shape.shape[1]
        was, now = (
            _numbers(table, "psi_error_noise", size) * same[:, None] for table in (old, new)
        )
        first = replace(first, error=np.sqrt(abs(first.error**2 - was**2)))
        second = replace(second, error=np.sqrt(abs(second.error**2 - now**2) + (now - was) ** 2))
    scale_errors = (_numbers(table, "amplitude_scale_error") for table in (old, new))
    return first, second, np.hypot(*scale_errors) * ~same


def _lists(table: pa.Table, name: str, width: int | None = None) -> np.ndarray:
    """Return a column of lists as a matrix, with NaN for what is not there."""
    if name not in table.column_names or table[name].null_count == len(table):
        return np.full((len(table), width or 0), np.nan)
    return matrix(table[name], width).astype(float, copy=False)


def _numbers(table: pa.Table, name: str, width: int | None = None) -> np.ndarray:
    """Return a column of numbers, or of lists of this `width`, with 0 for what is not there."""
    if width:
        values = _lists(table, name, width)
        return np.where(np.isnan(values), 0, values)
    if name not in table.column_names:
        return np.zeros(len(table))
    return table[name].cast(pa.float64()).fill_null(0).to_numpy()
