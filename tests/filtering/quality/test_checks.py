"""The checks on drawn records find each kind of fault, and nothing in sound cells of any kind.

The records are fitted here by plain least squares and all of them pass, as under a model that has
taken the fault for variation.
"""

import numpy as np
import pytest
from scipy import stats

from ofcal.filtering.quality import medians
from ofcal.filtering.quality.examination import examine
from ofcal.filtering.quality.fitted import FittedRecords

TIMES, NOISE, SIZE = np.arange(-4.0, 20), 2.0, (3, 1024)


def pulse(width=1.0, delay=0.0):
    width, delay = (np.asarray(value)[..., None] for value in (width, delay))
    x = np.maximum(TIMES - delay, 0) / (5 * width)
    return x**2 * np.exp(2 - 2 * x)


def examined(signal, rng, time=None, noise=None, **replaced):
    """Return each cell's findings as one text, and the amplitude up to which it is sound."""
    cells, shape = len(signal), pulse()
    samples = signal + (rng.normal(0, NOISE, signal.shape) if noise is None else noise)
    amplitude = samples @ shape / (shape @ shape)
    records = FittedRecords(
        samples=samples,
        pulse=amplitude[..., None] * shape,
        level=np.zeros_like(amplitude),
        amplitude=amplitude,
        time=rng.normal(size=amplitude.shape) if time is None else time,
        q2=np.ones_like(amplitude),
        p_value=rng.random(amplitude.shape),
        passed=np.ones(amplitude.shape, bool),
        order=np.tile(np.arange(amplitude.shape[1], dtype=float), (cells, 1)),
    )._replace(**replaced)
    sigma = np.full(cells, NOISE if noise is None else noise.std())
    faults, vouched_high = examine(records, np.ones((cells, len(TIMES))), sigma)
    names = [[name for name, has in faults._asdict().items() if has[row]] for row in range(cells)]
    return {",".join(found) for found in names}, vouched_high


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def heights(rng):
    return rng.uniform(100, 3000, (*SIZE, 1))


@pytest.mark.parametrize(
    "response",
    [
        lambda signal: np.minimum(signal, 1800),
        lambda signal: np.where(signal > 1800, 0.96 * signal, signal),
        lambda signal: np.where(signal > 1800, 1.1 * signal, signal),
    ],
    ids=["clipped", "gain too low", "gain too high"],
)
def test_a_break_is_found_and_the_heights_below_it_are_vouched_for(response, heights, rng):
    found, vouched_high = examined(response(heights * pulse()), rng)
    assert found == {"broken_response"}
    assert vouched_high == pytest.approx(1650, abs=300)


def test_a_break_is_also_found_where_the_cut_removes_the_heights_around_it(heights, rng):
    signal, height = heights * pulse(), heights[..., 0]
    stepped, clipped = np.where(signal > 1200, 0.8 * signal, signal), np.minimum(signal, 2000)
    passed = (height < 1200) | (height > 2200)
    assert examined(stepped, rng, passed=passed)[0] == {"broken_response"}
    assert examined(clipped, rng, passed=height < 2000)[0] == {"uneven_cut"}


@pytest.mark.parametrize("level", [900, 1700, 2400])
def test_a_small_jump_is_a_break_but_the_same_change_between_two_lines_is_none(level, rng):
    heights = rng.uniform(100, 3000, (3, 4096, 1))
    signal = heights * pulse()
    found, vouched_high = examined(np.where(heights * (TIMES > 3) > level, 0.97, 1) * signal, rng)
    assert found == {"broken_response"}
    assert (level - 400 < vouched_high).all() and (vouched_high < level).all()
    lines = rng.choice([level, 1.1 * level], heights.shape) * rng.normal(1, 0.002, heights.shape)
    assert examined(lines * pulse(1 + 0.05 * np.log(lines[..., 0] / level)), rng)[0] == {""}


def test_variation_that_moves_the_fitted_time_is_no_phase(heights, rng):
    wider = 0.02 * rng.normal(size=SIZE)
    assert examined(heights * pulse(1 + wider), rng, time=2 * wider)[0] == {""}


def test_a_smooth_bend_is_no_break(heights, rng):
    strong, slight = (heights * pulse(1 + bend * heights[..., 0] / 3000) for bend in (0.07, 0.02))
    assert examined(strong, rng)[0] == {"not_proportional"}
    assert examined(slight, rng)[0] == {""}


@pytest.mark.parametrize("place", [0.2, 0.5, 0.85])
def test_a_change_in_the_run_is_told_from_two_populations_by_the_order(place, heights, rng):
    width = np.where(np.arange(SIZE[1]) > place * SIZE[1], 1.12, 1)
    assert examined(heights * pulse(width), rng)[0] == {"changed_in_run"}
    assert examined(heights * pulse(rng.permutation(width)), rng)[0] == {"two_populations"}


def test_a_population_that_the_cut_rejects_does_no_harm(heights, rng):
    other = rng.random(SIZE) < 0.3
    assert examined(heights * pulse(1 + 0.2 * other), rng, passed=~other)[0] == {""}


def test_an_amplitude_that_follows_the_arrival_time_is_found(heights, rng):
    delay = rng.uniform(0, 2.5, SIZE)
    assert examined(heights * pulse(1, delay), rng, time=delay)[0] == {"phase_dependent"}


@pytest.mark.parametrize("along", ["amplitude", "run"])
def test_p_values_at_either_end_or_a_lost_band_make_the_cut_uneven(along, heights, rng):
    part = heights[..., 0] < 850 if along == "amplitude" else np.arange(SIZE[1]) > 760
    part, p_value = np.broadcast_to(part, SIZE), rng.random(SIZE)
    for changed in (
        {"p_value": np.where(part, p_value**8, p_value)},
        {"p_value": np.where(part, 1 - p_value**8, p_value)},
        {"passed": ~part},
    ):
        assert examined(heights * pulse(), rng, **changed)[0] == {"uneven_cut"}


def test_ordinary_traits_are_no_faults(rng):
    size = (20, 1024)
    lines = rng.choice([60, 150, 2000], (*size, 1)) * rng.normal(1, 0.005, (*size, 1))
    for heights in (lines, 20 + rng.exponential(300, (*size, 1))):
        signal, noise = heights * pulse(), rng.normal(0, NOISE, (*size, len(TIMES)))
        varying = heights * pulse(1 + 0.02 * rng.standard_t(3, size).clip(-30))
        pickup = 4 * NOISE * np.sin(0.3 * TIMES + rng.uniform(0, 2 * np.pi, (*size, 1)))
        piled_up = rng.random(size) < 0.1
        second = rng.permutation(heights) * piled_up[..., None] * pulse(1, rng.uniform(-9, 9, size))
        assert examined(varying, rng)[0] == {""}
        assert examined(signal, rng, noise=noise + pickup)[0] == {""}
        assert examined(signal + 10, rng)[0] <= {"", "not_proportional"}
        assert examined(signal + second, rng, passed=~piled_up)[0] == {""}


def test_free_places_and_few_records_give_no_finding(heights, rng):
    signal = np.minimum(heights * pulse(), 1800)
    signal[0], signal[1, 30:] = np.nan, np.nan
    found, vouched_high = examined(signal, rng)
    assert found == {"", "broken_response"}
    assert np.isfinite(vouched_high).tolist() == [False, False, True]


@pytest.mark.parametrize("law", [stats.norm, stats.cauchy, stats.expon])
def test_intervals_lie_apart_as_rarely_as_stated_for_any_distribution(law, rng, monkeypatch):
    monkeypatch.setattr(medians, "FALSE_ALARM", 0.05)
    values = law.rvs(size=(5000, 128, 1), random_state=rng)
    bands = medians.bands_by(rng.random((5000, 128)), 2, 64)
    assert 0.015 < (medians.medians_of(values, bands).gaps().max(axis=(1, 2)) > 0).mean() < 0.055
