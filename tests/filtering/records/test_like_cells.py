"""Many cells with few records each are sorted into kinds, and judged by the truth."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from support.recorded import Digitiser

from ofcal.filtering.records.choices import Choices
from ofcal.filtering.records.like_cells.means import CellMeans
from ofcal.filtering.records.problems import Problem
from ofcal.pipeline.recorded.draw import Drawn
from ofcal.pipeline.recorded.sharing import set_up_cells
from ofcal.schemas.keys import Keys

PIXEL = Digitiser(length=90, onset=35, rise=2, fall=6, jitter=1, heights=(100, 600), occupancy=0.5)


def set_up(records, noise=None, min_events=100):
    cells = len(records)
    keys = Keys(np.arange(cells), np.zeros(cells, np.int64))
    drawn = Drawn(keys, np.array([len(own) for own in records]), records, [r[:0] for r in records])
    return set_up_cells(drawn, noise or [None] * cells, Choices(), min_events)


def records_of(detectors, count=20):
    return [detector.records(count, seed)[0] for seed, detector in enumerate(detectors)]


def members(kinds):
    return sorted(kind.rows.tolist() for kind in kinds)


def test_each_of_many_like_cells_keeps_its_pedestal_noise_and_time():
    rng = np.random.default_rng(0)
    late = np.repeat([-6.0, 0, 7], 20) + rng.uniform(-0.5, 0.5, 60)
    pedestal, white = rng.normal(2000, 100, 60), rng.uniform(3, 6, 60)
    lit = np.arange(60) % 10 != 4
    detectors = [
        replace(
            PIXEL, onset=35 + late[i], pedestal=pedestal[i], white=white[i], occupancy=0.6 * lit[i]
        )
        for i in range(60)
    ]
    (kind,), problems = set_up(records_of(detectors))
    assert (len(kind), problems) == (60, {})
    assert np.array_equal(kind.pulses > 0, lit)
    assert np.std((kind.offset - late)[lit]) < 0.25
    assert np.std(kind.offset - late) < 0.4  # A dark cell takes the time of its board.
    assert kind.pedestal == pytest.approx(pedestal, abs=1)
    assert kind.noise_ratio * kind.setup.quiet.noise.sigma == pytest.approx(white, rel=0.17)


@pytest.mark.parametrize(
    "change", [{"fall": 12}, {"rise": 4}, {"sign": -1}, {"undershoot": 0.25}], ids=str
)
@pytest.mark.parametrize("every", [2, 10])
def test_unlike_cells_are_kept_apart(change, every):
    other = np.arange(60) % every == 1
    kinds, problems = set_up(records_of([replace(PIXEL, **change) if o else PIXEL for o in other]))
    assert not problems
    assert members(kinds) == [np.flatnonzero(~other).tolist(), np.flatnonzero(other).tolist()]


def test_one_odd_cell_is_set_up_alone_and_broken_ones_get_a_reason():
    odd = [replace(PIXEL, fall=20), replace(PIXEL, occupancy=0, white=40)]
    records = [*records_of([PIXEL] * 20 + odd), np.full((20, 90), 7, np.uint16)]
    kinds, problems = set_up(records)
    assert members(kinds) == [list(range(20)), [20]]
    assert problems == {21: Problem.NO_PULSES, 22: Problem.CONSTANT}


def test_short_records_of_boards_far_apart_get_a_pulse_at_their_own_time():
    onsets = np.repeat([10, 22], 15)
    kinds, _ = set_up(records_of([replace(PIXEL, length=44, onset=onset) for onset in onsets]))
    assert sum(map(len, kinds)) == 30
    for kind in kinds:
        for row, pulse in zip(kind.rows, kind.mean_pulses(kind.offset), strict=True):
            assert pulse == pytest.approx(
                replace(PIXEL, length=44, onset=onsets[row]).pulse(), abs=0.2
            )


def test_rich_cells_keep_their_own_set_up_but_for_one_that_the_poor_need():
    rich = records_of([replace(PIXEL, occupancy=1)] * 3, 200)
    assert members(set_up(rich)[0]) == [[0], [1], [2]]
    kinds, _ = set_up([*rich, *records_of([PIXEL] * 2)])
    assert sorted(map(len, kinds)) == [1, 1, 3]


def test_like_cells_take_their_noise_from_a_run_and_share_a_rail():
    detectors = [replace(PIXEL, onset=2, pedestal=2000 + 9 * i, rails=(0, 2600)) for i in range(20)]
    runs = records_of([replace(detector, occupancy=0) for detector in detectors], 10)
    (kind,), _ = set_up(records_of(detectors), runs)
    assert kind.pedestal == pytest.approx([detector.pedestal for detector in detectors], abs=0.6)
    assert kind.rail.tolist() == [2600] * 20


def test_cells_of_noise_alone_make_no_kind():
    kinds, problems = set_up(records_of([replace(PIXEL, occupancy=0, slow=5)] * 40))
    assert (kinds, set(problems.values())) == ([], {Problem.NO_PULSES})


def test_peers_improve_a_mean_and_leave_a_cell_that_truly_differs():
    rng = np.random.default_rng(0)
    truth, cell = np.append(rng.normal(5, 0.5, 999), 20), np.repeat(np.arange(1000), 2)
    own = CellMeans.of(truth[cell] + rng.normal(0, 1.4, 2000), cell, 1000)
    best = own.with_peers()
    assert np.std(best.mean - truth) < 0.55 * np.std(own.mean - truth)
    assert np.std((best.mean - truth) / np.sqrt(best.variance)) == pytest.approx(1, abs=0.2)
    assert best.mean[-1] == own.mean[-1]


@st.composite
def odd_records(draw, length):
    """Return any finite records: noise of any size, with any pattern in any of them."""
    count, scales = draw(st.integers(1, 40)), st.sampled_from([0, 1e-200, 0.3, 3, 1e4, 1e200])
    pattern = draw(arrays(float, length, elements=st.integers(-9, 9)))
    present = draw(arrays(float, (count, 1), elements=st.integers(-3, 3)))
    noise = np.random.default_rng(count).normal(size=(count, length))
    if draw(st.booleans()):
        pattern = pattern.cumsum()
    records = draw(scales) * present * pattern + draw(scales) * noise + draw(scales)
    return np.rint(records) if draw(st.booleans()) else records


@settings(max_examples=25, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_no_cell_stops_the_others(data):
    length = data.draw(st.sampled_from([9, 30, 70]))
    sound = replace(
        PIXEL, length=length, onset=length // 2 - 1, rise=1, fall=length / 15, jitter=0.2
    )
    records = [1.0 * own for own in records_of([sound] * 5, 30)]
    records += data.draw(st.lists(odd_records(length), min_size=1, max_size=2))
    kinds, problems = set_up(records)
    served = sorted(row for kind in kinds for row in kind.rows.tolist())
    assert served[:5] == [0, 1, 2, 3, 4]
    assert sorted([*served, *problems]) == list(range(len(records)))
