"""One cell is set up from records of many kinds of detector, and judged by the truth."""

from dataclasses import replace

import numpy as np
import pytest
from support.recorded import Digitiser

from ofcal.filtering.records.binning import Binning
from ofcal.filtering.records.cell import Choices, Problem, default_fit, set_up_cell

SEVEN = Digitiser(length=7, onset=1.3, rise=1.5, fall=1, jitter=0.1)
DETECTORS = {
    "photomultiplier": Digitiser(sign=-1, rise=3, fall=8),
    "germanium": Digitiser(length=3000, onset=1500, rise=8, fall=1e4, slow=3),
    "wandering": Digitiser(wander=300, slow=10),
    "wide jitter": Digitiser(jitter=100, onset=180),
    "below the noise": Digitiser(length=2000, onset=800, rise=20, fall=200, heights=(8, 16)),
    "mostly empty": Digitiser(occupancy=0.1),
    "early": Digitiser(onset=12),
    "late": Digitiser(onset=360),
    "pulser": Digitiser(heights=(1000, 1000), jitter=0),
    "64 samples": Digitiser(length=64, onset=20, fall=8),
}


def set_up(records, noise=None, **choices):
    return set_up_cell(records, records[:0], noise, Choices(**choices))


@pytest.mark.parametrize("name", DETECTORS)
def test_amplitudes_are_heights_with_the_predicted_noise(name):
    detector = DETECTORS[name]
    records, heights, late = detector.records(300)
    cell = set_up(records[:150])
    assert (cell.polarity, cell.rail) == (detector.sign, None)
    edges = cell.bins(32).edges
    fitted = cell.filter(edges, default_fit(True))
    tables = (edges, cell.shifts, fitted.a, 1.0 * cell.polarity, np.nan)
    values, shifts = Binning(*(np.array([t]) for t in tables)).apply(records, np.zeros(300, int))
    pulses, real = cell.polarity * (values - detector.pedestal), heights > 0
    ratio = fitted.amplitude(pulses)[real] / heights[real]
    assert np.median(ratio) == pytest.approx(1, abs=0.02)
    # One fixed shape also errs by some tenths of a per cent between the samples.
    allowed = np.hypot(fitted.amplitude_noise / heights[real], 0.004)
    assert np.std((ratio - np.median(ratio)) / allowed) < 1.3
    if min(detector.heights) > 100:
        assert np.std((shifts + fitted.time(pulses) - late)[real]) < 0.15


@pytest.mark.parametrize(
    ("detector", "rail"),
    [
        (Digitiser(rails=(0, 3400)), 3400),
        (Digitiser(sign=-1, pedestal=1400), 0),
        (replace(SEVEN, rails=(0, 3200)), 3200),
        (Digitiser(white=0.5, heights=(1000, 1000), fall=1e9), None),
        (SEVEN, None),
    ],
)
def test_a_rail_is_found_where_there_is_one(detector, rail):
    assert set_up(detector.records(300)[0]).rail == rail


@pytest.mark.parametrize("length", [7, 30, 400, 4000])
@pytest.mark.parametrize("count", [3, 50, 250])
def test_noise_alone_has_no_pulses(length, count):
    records = Digitiser(length=length, occupancy=0, slow=10, wander=30).records(count, count)[0]
    assert set_up(records) == Problem.NO_PULSES


def test_glitches_are_no_pulses_and_a_constant_is_none_either():
    records = Digitiser(occupancy=0).records(300)[0]
    records[np.arange(5) * 50, np.arange(5) * 70 + 9] += 55
    assert set_up(records) == Problem.NO_PULSES
    assert set_up(np.full((20, 100), 7)) == Problem.CONSTANT


@pytest.mark.parametrize("detector", [Digitiser(onset=-2, jitter=0.2), replace(SEVEN, onset=-0.5)])
def test_records_that_begin_on_the_pulse_need_a_run_of_noise(detector):
    records, heights, _ = detector.records(300)
    assert set_up(records) == Problem.NO_QUIET_SAMPLES
    cell = set_up(records, replace(detector, occupancy=0).records(300, 1)[0])
    assert cell.polarity == 1
    assert cell.quiet.noise.pedestal == pytest.approx(detector.pedestal, abs=0.3)
    assert cell.height == pytest.approx(np.median(heights), rel=0.05)


def test_dark_counts_stay_out_of_the_noise_and_shorten_the_window():
    detector, rng = Digitiser(fall=8), np.random.default_rng(1)
    records = detector.records(300)[0]
    dark = 200 * detector.pulse(rng.uniform(-150, 250, (300, 1))) * (rng.random((300, 1)) < 0.4)
    clean, crowded = set_up(records), set_up(np.rint(records + dark))
    assert crowded.quiet.noise.sigma == pytest.approx(detector.white, rel=0.05)
    assert np.ptp(crowded.bins(32).edges) < np.ptp(clean.bins(32).edges) / 2


def test_a_sharp_rise_is_one_bin_only_where_the_noise_would_show_its_corner():
    def bins_on_the_rise(height):
        rng = np.random.default_rng(0)
        since = np.maximum(np.arange(800) - 300 - rng.random((200, 1)), 0)
        pulses = height * (np.exp(-since / 100) - np.exp(-since / 4))
        edges = set_up(np.rint(pulses + rng.normal(0, 4, since.shape))).bins(32).edges
        return np.count_nonzero((edges > 300) & (edges < 305))

    assert bins_on_the_rise(20_000) == 0 < bins_on_the_rise(300)


def test_each_choice_can_be_overridden():
    records = Digitiser().records(100)[0]
    cell = set_up(records, window=(100, 300), quiet=(20, 90), max_shift=5, saturation=3300.0)
    assert cell.bins(16).edges[[0, -1]].tolist() == [100, 300]
    assert (cell.quiet.samples, cell.shifts, cell.rail) == ((20, 90), (-5, 5), 3300)
