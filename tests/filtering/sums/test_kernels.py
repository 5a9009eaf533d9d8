"""Each compiled kernel against a plain NumPy statement of it, and the merging of their sums."""

from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ofcal.filtering import optimal_filter
from ofcal.filtering.compiled import kernels
from ofcal.filtering.quality.histograms import Q2_EDGES, chi2_distance, value_at_rank
from ofcal.filtering.shape.estimator import Estimator
from ofcal.filtering.sums.accumulator import Accumulator
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.filtering.sums.request import SumRequest, selection_table
from ofcal.filtering.sums.steps import (
    CutOutliers,
    DrawPulses,
    FillHistogram,
    MeasureQ2,
    SumMoments,
    SumProducts,
    SumSidebands,
    SumTrend,
)
from ofcal.filtering.sums.sum_table import SumTable

CELLS, N = 7, 5
RNG = np.random.default_rng(0)
SHAPE = np.array([0.05, 0.7, 1, 0.8, 0.5]) + RNG.normal(0, 0.02, (CELLS, N))
SLOPE = np.gradient(SHAPE, axis=1)
FILTER = optimal_filter(SHAPE, 4 * np.eye(N), SLOPE, "time,pedestal")
PEDESTAL, THRESHOLD, CAP = RNG.normal(900, 5, CELLS), np.full(CELLS, 20.0), 250.0**2
IDS = np.array([-(2**63), -1, 0, 5, 0x38000000, 2**53 + 1, 2**63 - 1])
CUTS = np.tile([4.0, 1e-5, 800.0], (CELLS, 1))


def request(weighted=True, keep_time=False, sign=1.0):
    return SumRequest(
        selection_table(FILTER.a, PEDESTAL, THRESHOLD, sign, saturation=1700),
        (
            MeasureQ2(FILTER.residual),
            FillHistogram(Q2_EDGES),
            CutOutliers(CUTS),
            SumMoments(
                Estimator(FILTER, THRESHOLD, weighted, keep_time).table(CAP), weighted, True
            ),
            *(SumTrend(), SumProducts(), DrawPulses()),
        ),
        sign,
    )


def events(count, seed=0, sign=1):
    rng = np.random.default_rng(seed)
    cell = rng.integers(CELLS, size=count)
    pulses = rng.normal(200, 300, (count, 1)) * SHAPE[cell] + rng.normal(0, 2, (count, N))
    pulses[rng.random(count) < 0.02] = 0
    return cell, np.rint(PEDESTAL[cell, None] + sign * pulses).astype(np.int16)


def summed(what, find_rows, *events):
    table = SumTable(what, find_rows)
    accumulator = Accumulator(table)
    accumulator.add(*events)
    accumulator.flush()
    return CellSums.join([sums for _, sums in table.blocks(1)])


def sums_of(what, cell, samples, fault=None):
    return summed(what, lambda ids, _: np.searchsorted(IDS, ids), IDS[cell], None, samples, fault)


@pytest.mark.parametrize(
    ("weighted", "keep_time", "sign"), [(True, False, 1), (False, False, 1), (True, True, -1)]
)
def test_kernels_equal_numpy(weighted, keep_time, sign):
    cell, samples = events(60_000, sign=sign)
    fault = (np.arange(len(cell)) % 97 == 0).astype(np.uint8)
    sums = sums_of(request(weighted, keep_time, sign), cell, samples, fault)
    assert sums.cell.tolist() == IDS.tolist()
    for c in range(CELLS):
        got = {name: array[c] for name, array in sums.arrays.items()}
        raw = samples[(cell == c) & (fault == 0)]
        saturated = (raw.max(axis=1) >= 1700) | ((raw.min(axis=1) <= 0) & (sign < 0))
        s = sign * (raw[~saturated] - PEDESTAL[c])
        a = s @ FILTER.a[c]
        counts = [cell == c, a > 20, saturated, np.ptp(raw, axis=1) == 0, a < -20]
        assert got["counts"].tolist() == [mask.sum() for mask in counts]
        assert got["faulty"] == fault[cell == c].sum()

        s, a = s[a > 20], a[a > 20]
        q2 = (FILTER[c].differences(s) ** 2).sum(axis=1) / 4
        assert got["histogram"].tolist() == np.histogram(q2, [*Q2_EDGES, np.inf])[0].tolist()
        assert got["total"] == pytest.approx(q2.sum())

        kept = (q2 <= 4 + 1e-5 * a**2) & (a <= 800)
        s, a = s[kept], a[kept]
        t = s @ FILTER.b[c]
        x = (
            s
            - np.outer(a, SHAPE[c])
            - (s @ FILTER.c[c])[:, None]
            + keep_time * np.outer(t, SLOPE[c])
        )
        x = np.column_stack([x, t])

        def weight(a):
            return np.minimum(a**2 - 400, CAP) if weighted else np.ones_like(a)

        def slope(function, a=a):
            return (function(a + 1e-6) - function(a - 1e-6)) / 2e-6

        w, z = weight(a), weight(a) / a
        dz = slope(lambda a: weight(a) / a) * weighted
        moments = [len(a), w.sum(), w @ w, z @ z, dz.sum(), *z @ x, *(z * w) @ x, *z**2 @ x**2]
        assert_allclose(got["moments"], moments, rtol=1e-6)
        if weighted:
            omega, d_omega = w / a**2, slope(lambda a: weight(a) / a**2)
            jitter = [omega.sum(), t @ d_omega, z @ t, *(omega * t) @ x]
            assert_allclose(got["jitter"], jitter, rtol=1e-5)
        assert_allclose(got["trend"], [len(a), a.sum(), a @ a, *s.sum(axis=0), *a @ s])
        assert_allclose(got["products"], [len(a), *s.sum(axis=0), *(s.T @ s).ravel()])
        assert {*map(tuple, got["sample"])} <= {*map(tuple, s.astype(np.float32))}
        assert (got["hashes"] > 0).sum() == DrawPulses.places


@pytest.mark.parametrize(
    ("n", "dtype", "pedestal"),
    [(3, "u2", 40_000), (8, "i2", -20_000), (13, "f4", 0.25), (64, "i4", 2**30)],
)
def test_vectors_of_any_length_and_type(n, dtype, pedestal):
    rng = np.random.default_rng(0)
    shape = np.linspace(1, 0.2, n)[None]
    ofc = optimal_filter(shape, np.eye(n), fit="amplitude")
    raw = (pedestal + rng.uniform(0, 900, (500, 1)) * shape + rng.normal(0, 50, (500, n))).astype(
        dtype
    )
    selection = selection_table(ofc.a, np.array([pedestal]), 100.0, saturation=pedestal + 800)
    what = SumRequest(selection, (MeasureQ2(ofc.residual), FillHistogram(Q2_EDGES), SumTrend()))
    got = summed(what, lambda ids, _: ids, np.zeros(500, int), None, raw).arrays

    s = raw.astype(float) - pedestal
    s = s[(s.max(axis=1) < 800) & (s @ ofc.a[0] > 100)]
    a = s @ ofc.a[0]
    assert_allclose(got["total"], ((s - a[:, None] * shape) ** 2).sum())
    assert_allclose(got["trend"][0], [len(a), a.sum(), a @ a, *s.sum(axis=0), *a @ s])


@pytest.mark.parametrize("measure", [kernels.BY_PEAK, kernels.BY_RANGE])
def test_selection_without_a_filter(measure):
    cell, samples = events(2000)
    selection = selection_table(FILTER.a, PEDESTAL, 100.0)
    accumulator = Accumulator(SumTable(SumRequest(selection, measure=measure), lambda ids, _: ids))
    floor = PEDESTAL[cell] if measure == kernels.BY_PEAK else samples.min(axis=1)
    kept = []
    accumulator.keep = lambda ids, _, records: kept.extend(np.column_stack([ids, records]).tolist())
    accumulator.add(cell, None, samples)
    accumulator.flush()
    expected = np.column_stack([cell, samples])[samples.max(axis=1) - floor > 100]
    assert sorted(kept) == sorted(expected.tolist())


def test_the_drawn_sample_is_fair():
    cell = np.arange(300).repeat(500)
    samples = np.random.default_rng(0).uniform(1, 2, (len(cell), N))
    what = SumRequest(selection_table(np.ones((1, N)), np.zeros(1), 0.0), (DrawPulses(),))
    sums = summed(what, lambda ids, _: np.zeros_like(ids), cell, None, samples)
    drawn = sums.arrays["sample"].reshape(-1, N)
    assert_allclose(np.quantile(drawn, [0.1, 0.5, 0.9], axis=0).T, [[1.1, 1.5, 1.9]] * N, atol=0.02)


def test_a_draw_knows_where_its_pulses_stood_and_a_larger_one_ends_with_the_smaller():
    cell, samples = events(50_000)
    fault = (np.arange(len(cell)) % 97 == 0).astype(np.uint8)
    steps = (SumProducts(), DrawPulses(200, "large_", ordered=True), DrawPulses())
    what = SumRequest(selection_table(FILTER.a, PEDESTAL, 20.0), steps)
    sums = CellSums()
    for part in (slice(30_000, 50_000), slice(0, 30_000)):
        given = (IDS[cell[part]], None, samples[part], fault[part], part.start)
        sums.absorb(summed(what, lambda ids, _: np.searchsorted(IDS, ids), *given))
    rows = sums.arrays["large_order"].astype(int) - 1
    assert (cell[rows] == np.arange(CELLS)[:, None]).all()
    assert_allclose(sums.arrays["large_sample"], samples[rows] - PEDESTAL[:, None, None], rtol=1e-6)
    assert np.array_equal(sums.arrays["large_sample"][:, -48:], sums.arrays["sample"])


def test_the_index_grows_and_tells_gains_apart():
    rng = np.random.default_rng(0)
    cell, gain_phase = rng.integers(50_000, size=300_000) << 40, rng.integers(3, size=300_000) << 32
    samples = np.zeros((len(cell), N), np.int16)
    sums = summed(request(), lambda ids, _: np.full(len(ids), -1), cell, gain_phase, samples)
    keys, counts = np.unique(cell + gain_phase, return_counts=True)
    assert np.array_equal(sums.cell + sums.gain_phase, keys)
    assert np.array_equal(sums.arrays["counts"][:, 0], counts)


def test_threads_that_share_a_growing_table_lose_nothing():
    rng = np.random.default_rng(0)
    _, samples = events(200_000)
    cell, fault = rng.integers(60_000, size=len(samples)), (rng.random(len(samples)) < 0.01) * 1
    what = SumRequest(request().selection, (SumTrend(),))
    table = SumTable(what, lambda ids, _: ids % CELLS)

    def work(thread):
        accumulator = Accumulator(table)
        for rows in np.array_split(np.arange(thread, len(cell), 4), 3):
            accumulator.add(cell[rows], None, samples[rows], fault[rows])
            accumulator.flush()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    alone = summed(what, lambda ids, _: ids % CELLS, cell, None, samples, fault)
    assert_same(alone, next(table.blocks(1))[1])


def test_a_request_beside_another_has_its_own_selection_and_counts_nothing():
    cell, samples = events(3000)
    low, high = (selection_table(FILTER.a, PEDESTAL, level) for level in (20.0, 300.0))
    main, other = SumRequest(high, (SumTrend(),)), SumRequest(low, (SumProducts(),))
    both = sums_of(replace(main, beside=other), cell, samples)
    assert_same(sums_of(main, cell, samples), both)
    assert_allclose(both.arrays["products"], sums_of(other, cell, samples).arrays["products"])


@pytest.mark.parametrize("weighted", [True, False])
def test_sidebands_equal_numpy(weighted):
    cell, samples = events(20_000)
    limits = np.tile([400, CAP], (CELLS, 1))
    steps = (MeasureQ2(FILTER.residual), SumSidebands(CUTS / 4, limits, weighted))
    sums = sums_of(SumRequest(selection_table(FILTER.a, PEDESTAL, 20.0), steps), cell, samples)
    for c in range(CELLS):
        s = samples[cell == c] - PEDESTAL[c]
        s = s[s @ FILTER.a[c] > 20]
        a = s @ FILTER.a[c]
        ratio = FILTER[c].quality_factor(s) / (1 + 0.25e-5 * a**2)
        z = (np.minimum(a**2 - 400, CAP) if weighted else 1) / a
        bands = [(z * (ratio > low) * (ratio <= 2 * low)) @ s for low in (1, 3)]
        assert_allclose(sums.arrays["sidebands"][c], np.concatenate(bands))


def test_the_draw_is_the_same_in_any_unit():
    cell, samples = events(20_000)

    def drawn(unit):
        selection = selection_table(FILTER.a, unit * PEDESTAL, unit * 20.0)
        sums = sums_of(SumRequest(selection, (DrawPulses(),)), cell, unit * samples)
        return sums.arrays["sample"] / unit

    assert_allclose(drawn(3.7e-9), drawn(1.0), rtol=1e-6)


def assert_same(first, second):
    assert np.array_equal(first.cell, second.cell)
    for name, array in first.arrays.items():
        assert_allclose(
            second.arrays[name], array, rtol=1e-10 * (array.dtype == float), err_msg=name
        )


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.integers(0, 900), min_size=3, max_size=3), st.integers(0, 1000))
def test_merging_is_associative_and_commutative(sizes, seed):
    parts = [events(size, seed + i) for i, size in enumerate(sizes)]
    a, b, c = (sums_of(request(), *part) for part in parts)
    untouched = deepcopy(b)

    def merged(*sums):
        total = CellSums()
        for more in sums:
            total.absorb(more)
        return total

    whole = sums_of(request(), *map(np.concatenate, zip(*parts, strict=True)))
    for total in (merged(merged(a, b), c), merged(a, merged(b, c)), merged(c, b, a)):
        assert_same(whole, total)
    assert_same(untouched, b)


def test_histograms_widen_before_they_overflow():
    def block():
        counts = {"histogram": np.array([[2**32 - 1, 1]], np.uint32)}
        return CellSums(np.zeros(1, np.int64), np.zeros(1, np.int64), counts)

    assert block().absorb(block()).arrays["histogram"].tolist() == [[2**33 - 2, 2]]


def test_quantiles_and_distance_of_histograms():
    rng = np.random.default_rng(0)
    values = [rng.chisquare(3, 200_000), 2 * rng.chisquare(3, 200_000), []]
    histograms = np.array([np.histogram(v, [*Q2_EDGES, np.inf])[0] for v in values])
    medians = value_at_rank(histograms, Q2_EDGES, histograms.sum(axis=1) / 2)
    assert_allclose(medians, [2.366, 4.732, np.nan], atol=0.03)
    assert_allclose(chi2_distance(histograms, Q2_EDGES, 3)[0], [0, 0.3125, 1], atol=0.004)
