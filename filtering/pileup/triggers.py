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
#: By how many of its errors the skewness of the samples must differ from 0.
SIGNIFICANCE = 6.0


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
    unit, definite = whitener(np.nan_to_num(covariance))
    if not len(rows := np.flatnonzero(definite)):
        return {}
    places = int(np.clip(DRAWN_VALUES // (len(rows) * size), FEWEST_DRAWN, MOST_DRAWN))
    no_filter = np.zeros((len(rows), size))
    selection = selection_table(no_filter, pedestal[rows], -1.0, settings.sign, settings.saturation)
    sums = yield rows, SumRequest(selection, (DrawPulses(places),), measure=kernels.BY_RANGE)

    columns: Arrays = {}
    for part in np.array_split(np.arange(len(rows)), sums["sample"].size // 2_000_000 + 1):
        own, drawn = rows[part], sums["hashes"][part] > 0
        centred = sums["sample"][part] - (mean_record[own] - pedestal[own, None])[:, None]
        centred[~drawn] = 0
        found, values = _tails(centred, drawn.sum(axis=1), unit[own])
        for name, value in values.items() if found.any() else ():
            columns.setdefault(name, np.full((n, *value.shape[1:]), np.nan))
            columns[name][own[found]] = value[found]
    return columns


@np.errstate(all="ignore")
def _tails(centred: np.ndarray, count: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, Arrays]:
    """Return which cells' records (n, places, N) are not Gaussian, and how long their tails are.

    Pulses all have one sign, so pile-up skews the samples; and sparse ones give Q² a long tail.
    """
    size = centred.shape[2]
    q2 = ((centred @ unit.mT) ** 2).sum(axis=2)
    mean = q2.sum(axis=1) / count
    kurtosis = ((q2**2).sum(axis=1) / count / mean**2 - 1) * size / 2
    second = np.einsum("npi,npj->nij", centred, centred) / count[:, None, None]
    width = np.sqrt(np.einsum("nii->ni", second))
    skewness = ((centred / width[:, None]) ** 3).sum(axis=(1, 2)) / count
    correlation = second / width[:, None] / width[:, :, None]
    skewness_error = np.sqrt(6 * (correlation**3).sum(axis=(1, 2)) / count)
    found = (abs(skewness) > SIGNIFICANCE * skewness_error) & (width.min(axis=1) > 0)
    # An amplitude of twice the largest among n draws has a chance of 1/n² in an exponential tail.
    reach = 4 * q2.max(axis=1)
    return found, {"pileup_kurtosis": np.maximum(kurtosis, 1), "pileup_reach": reach}
