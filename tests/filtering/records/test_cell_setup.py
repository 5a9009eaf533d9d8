"""One cell is set up from records of many kinds of detector, and judged by the truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest
from support.recorded import Digitiser

from ofcal.filtering.records.binning import Binning, bin_means
from ofcal.filtering.records.cell import set_up_cell
from ofcal.filtering.records.choices import Choices
from ofcal.filtering.records.problems import Problem
from ofcal.filtering.records.pulse import is_inverted, is_too_narrow, misses_peak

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
    assert cell.polarity == detector.sign
    assert np.isnan([cell.rail, cell.undershoot_rail]).all()
    edges = cell.bins(32).edges
    fitted = cell.filter(edges, Choices().fit(detector.length))
    binning = Binning.of_one(edges, cell.shifts, fitted.a, cell.polarity)
    values, shifts = binning.apply(records, np.zeros(300, int))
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
        (Digitiser(white=0.5, heights=(1000, 1000), fall=1e9), np.nan),
        (SEVEN, np.nan),
    ],
)
def test_a_rail_is_found_where_there_is_one(detector, rail):
    assert set_up(detector.records(300)[0]).rail == pytest.approx(rail, nan_ok=True)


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


TRAITS = {
    "none": {},
    "a pickup line": {"pickup": (30, 23)},
    "a line of few cycles": {"pickup": (30, 41)},
    "tails": {"tails": (40, 150)},
    "all at once": {"pickup": (10, 5), "tails": (20, 400), "wander": 50},
    "ringing": {"ringing": 1, "rise": 2},
}


@pytest.mark.parametrize("name", TRAITS)
def test_ordinary_traits_leave_q2_a_chi2_and_the_height_true(name):
    detector = Digitiser(length=220, onset=70, **TRAITS[name])
    cell = set_up(detector.records(800)[0])
    assert cell.quiet.samples[1] <= detector.onset - detector.jitter
    assert (cell.quiet.noise.tails is None) == ("tails" not in TRAITS[name])
    edges = cell.bins(32).edges
    fitted = cell.filter(edges, Choices().fit(detector.length))
    noise = bin_means(1.0 * replace(detector, occupancy=0).records(2000, 1)[0], edges)
    assert kstest(fitted.p_value(fitted.quality_factor(noise)), "uniform").statistic < 0.09
    assert fitted.amplitude(noise).std() == pytest.approx(fitted.amplitude_noise, rel=0.15)
    pulses = bin_means(detector.pulse(np.linspace(-2, 2, 81)[:, None]), edges)
    assert fitted.amplitude(pulses).max() == pytest.approx(1, abs=0.015)


def test_a_wandering_level_costs_nothing_even_with_few_quiet_samples():
    def amplitude_noise(wander):
        detector = Digitiser(length=60, onset=14, jitter=1, wander=wander)
        cell = set_up(detector.records(400)[0])
        return cell.filter(cell.bins(32).edges, Choices().fit(60)).amplitude_noise

    assert amplitude_noise(200) == pytest.approx(amplitude_noise(0), rel=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_rails_are_found_at_both_ends_sharp_or_smeared(sign):
    detector = Digitiser(undershoot=0.3, sign=sign)
    rails = 2000 + sign * 1200, 2000 - sign * 150
    sharp = set_up(replace(detector, rails=sorted(rails)).records(300)[0])
    assert (sharp.rail, sharp.undershoot_rail) == rails
    smeared = set_up(replace(detector, amplifier=(-150, 1200)).records(300)[0])
    inside = sign * np.subtract(rails, (smeared.rail, smeared.undershoot_rail)) * [1, -1]
    assert inside == pytest.approx(4 * detector.white, abs=detector.white)


def test_noise_that_touches_zero_is_no_rail():
    assert np.isnan(set_up(Digitiser(pedestal=5).records(300)[0]).undershoot_rail)


@pytest.mark.parametrize(
    ("detector", "polarity", "expected"),
    [
        (Digitiser(), None, ()),
        (Digitiser(fall=1e9), None, ()),
        (Digitiser(undershoot=0.3, fall=8), 1, ()),
        (Digitiser(undershoot=0.2, fall=8), -1, ("inverted",)),
        (Digitiser(rise=1, fall=1), None, ("narrow",)),
        (Digitiser(onset=394, rise=5, jitter=0.5), None, ("no peak",)),
    ],
)
def test_what_a_mean_pulse_shows_to_be_wrong(detector, polarity, expected):
    cell = set_up(detector.records(200)[0], polarity=polarity)
    found = {
        "inverted": is_inverted(cell.pulse),
        "narrow": is_too_narrow(cell.pulse),
        "no peak": misses_peak(cell.pulse, cell.marks),
    }
    assert tuple(name for name in found if found[name]) == expected
