"""What random triggers say about the pile-up, beyond its mean and its covariance."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from ..cells import Cells
from ..compiled import kernels
from ..ofc import whitener
from ..settings import Settings
from ..sums.cell_sums import Arrays
from ..sums.request import Request, SumRequest, selection_table
from ..sums.steps import DrawPulses
from .crossings import Crossings
from .trigger_fit import fit_triggers

#: The columns that `measure_pileup` may give.
COLUMNS = (
    "pileup_kurtosis",
    "pileup_reach",
    "pileup_occupancy",
    "pileup_amplitude",
    "quiet_record",
    "quiet_covariance",
    "random_records",
)
#: How many records are drawn of each cell: the most, unless that makes over `DRAWN_VALUES`.
FEWEST_DRAWN, MOST_DRAWN, DRAWN_VALUES = 128, 4096, 2e7
#: How many of them are kept in the conditions, where there is no shape yet to fit them with.
MOST_KEPT = 1024
#: The cells are fitted in parts of about this many samples.
PART_VALUES = 2_000_000
#: By how many of its errors the skewness of the samples must differ from 0.
SIGNIFICANCE = 6.0
#: An ADC skews its noise too: by less than this, unless the noise spans fewer than so many codes.
LEAST_SKEWNESS, FEWEST_CODES = 0.15, 7


def measure_pileup(
    pedestal: np.ndarray,
    mean_record: np.ndarray,
    covariance: np.ndarray,
    cells: Cells | None,
    settings: Settings,
) -> Generator[Request, Arrays, Arrays]:
    """Draw records of n cells in one more pass, and return the `COLUMNS` of those with pile-up.

    Parameters
    ----------
    pedestal, mean_record, covariance
        Of all the records, in ADC counts: (n,), (n, N) and (n, N, N), NaN where not measured.
    cells
        The shapes of the same cells, if they are known.
    """
    n, size = mean_record.shape
    unit, definite = whitener(covariance)
    if not len(rows := np.flatnonzero(definite)):
        return {}
    places = int(np.clip(DRAWN_VALUES // (len(rows) * size), FEWEST_DRAWN, MOST_DRAWN))
    no_filter = np.zeros((len(rows), size))
    selection = selection_table(no_filter, pedestal[rows], -1.0, settings.sign, settings.saturation)
    sums = yield rows, SumRequest(selection, (DrawPulses(places),), measure=kernels.BY_RANGE)

    columns: Arrays = {}
    filled = max(int((sums["hashes"] > 0).sum(axis=1).max()), 1)  # The free places come first.
    hashes, sample = sums["hashes"][:, -filled:], sums["sample"][:, -filled:]

    def note(rows: np.ndarray, new: Arrays) -> None:
        for name, values in new.items() if len(rows) else ():
            if name not in columns:
                columns[name] = np.full((n, *values.shape[1:]), np.nan)
            columns[name][rows] = values

    varied = np.flatnonzero((hashes > 0).sum(axis=1) > size)  # Others have no skewness to measure.
    for part in np.array_split(varied, sample.size // PART_VALUES + 1):
        own, drawn = rows[part], hashes[part] > 0
        records = np.where(drawn[:, :, None], sample[part].astype(float), np.nan)
        mean = mean_record[own] - pedestal[own, None]
        centred = np.where(drawn[:, :, None], records - mean[:, None], 0)
        sign, tails = _tails(centred, drawn.sum(axis=1), unit[own])
        codes = 1 + (np.diff(np.sort(records[:, :, 0])) > 0).sum(axis=1)
        found, shaped = (sign != 0) & (codes >= FEWEST_CODES), np.zeros(len(own), bool)
        note(own[found], {name: values[found] for name, values in tails.items()})
        if cells is not None:
            shaped = found & (cells.shape[own].max(axis=1) > 0)
            if shaped.any():
                crossings = Crossings.of(cells[own[shaped]])
                pileup = fit_triggers(sign[shaped, None, None] * records[shaped], crossings)
                note(own[shaped], pileup.columns(pedestal[own[shaped]], sign[shaped]))
        if (later := found & ~shaped).any():
            kept = _filled(records[later], drawn[later])[:, -MOST_KEPT:]
            note(own[later], {"random_records": kept + pedestal[own[later], None, None]})
    return columns


def _filled(records: np.ndarray, drawn: np.ndarray) -> np.ndarray:
    """Repeat each cell's records, which come last, to fill its free places."""
    places = drawn.shape[1]
    taken = places - 1 - np.arange(places)[::-1] % drawn.sum(axis=1, keepdims=True)
    return np.take_along_axis(records, taken[:, :, None], axis=1)


def _tails(centred: np.ndarray, count: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, Arrays]:
    """Return the sign of the pile-up in records (n, places, N), or 0, and how far it reaches.

    Pulses all have one sign, so pile-up skews the samples; and sparse ones give Q² a long tail.
    """
    size = centred.shape[2]
    q2 = ((centred @ unit.mT) ** 2).sum(axis=2)
    mean = q2.sum(axis=1) / count
    kurtosis = ((q2**2).sum(axis=1) / count / mean**2 - 1) * size / 2
    second = np.einsum("npi,npj->nij", centred, centred) / count[:, None, None]
    width = np.sqrt(np.einsum("nii->ni", second))
    width[width == 0] = np.inf  # A sample that never changes is not skewed.
    third = np.einsum("npi,npi,npi->ni", centred, centred, centred) / count[:, None]
    skewness = (third / width**3).sum(axis=1)
    correlation = second / width[:, None] / width[:, :, None]
    skewness_error = np.sqrt(6 * (correlation**3).sum(axis=(1, 2)) / count)
    found = abs(skewness) > np.maximum(SIGNIFICANCE * skewness_error, LEAST_SKEWNESS * size)
    # An amplitude of twice the largest among n draws has a chance of 1/n² in an exponential tail.
    reach = 4 * q2.max(axis=1)
    return np.where(found, np.sign(skewness), 0), {
        "pileup_kurtosis": np.maximum(kurtosis, 1),
        "pileup_reach": reach,
    }
