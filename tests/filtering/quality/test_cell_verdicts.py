"""Each kind of wrong model gets its verdict and its words, and a sound cell gets none."""

import numpy as np
import pyarrow.parquet as pq
import pytest
import support
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import Simulated, calibrate, column, measure_noise, public_data, table_of
from support.shaper import PEDESTAL, SIGMA, Run, conditions, pulse, said, shapes, spectrum

from ofcal.filtering.quality import bands
from ofcal.filtering.quality.histograms import Q2_EDGES
from ofcal.filtering.quality.judge import judge_q2
from ofcal.filtering.settings import Settings
from ofcal.filtering.simulation import SPECTRA
from ofcal.filtering.sums.request import SumRequest, selection_table
from ofcal.filtering.sums.steps import MeasureQ2
from ofcal.schemas import conditions_from_table
from ofcal.schemas.keys import Keys
from ofcal.schemas.results.files import matrix
from ofcal.transforms.procedures.passes import Pass
from ofcal.transforms.procedures.prepare import cells_of

SIZE = (4, 4000)
EXPONENTIAL, FLAT = spectrum(*SIZE), np.random.default_rng(1).uniform(0, 2500, SIZE)
PULSER = np.random.default_rng(2).normal(900, 10, SIZE)


def values(result, name):
    return set(result.constants[name].to_pylist())


def chance(share, seed=3):
    return np.random.default_rng(seed).random(SIZE) < share


def scatter(width, *more):
    return np.random.default_rng(4).normal(0, width, (*SIZE, *more))


@pytest.mark.parametrize("kind", SPECTRA)
@pytest.mark.parametrize("one_pass", [False, True])
def test_sound_cells_have_no_finding_and_no_warning(kind, one_pass):
    sim = Simulated(40, 3000, spread=0.005, spectrum=kind)
    result = sim.calibrate(one_pass=one_pass)
    assert result.warnings == []
    assert values(result, "chi2_restored") == {True}
    for name in ("amplitude_dependent", "spread_in_time", "far_from_prediction"):
        assert values(result, name) == {False}
    assert values(result, "suggested_model") == values(result, "findings") == {None}


@pytest.mark.parametrize(("share", "delay"), [(0.3, 25), (0.5, 25), (0.4, -12)])
@pytest.mark.parametrize("fit", ["time", "amplitude"])
def test_two_populations_in_time_are_found_and_named(share, delay, fit):
    result = Run(EXPONENTIAL, delay * chance(share)).calibrate(fit=fit)
    rejected = column(result, "q2_tail") > 0.2
    assert (column(result, "spread_in_time") | rejected).all()
    assert "--model arrival" in said(result)


def test_two_populations_are_found_where_q2_is_a_perfect_chi2():
    result = Run(EXPONENTIAL, -12.0 * chance(0.4)).calibrate()
    assert values(result, "chi2_restored") == values(result, "spread_in_time") == {True}
    assert "(spread_in_time)" in said(result)


@pytest.mark.parametrize(("amplitudes", "knee"), [(EXPONENTIAL, 1500), (FLAT, 2250)])
@pytest.mark.parametrize("loss", [0.3, 1])
def test_rejecting_only_the_largest_pulses_is_a_finding(amplitudes, knee, loss):
    run = Run(amplitudes)
    run.samples[..., 3] -= loss * np.maximum(run.samples[..., 3] - PEDESTAL - knee, 0)
    result = run.calibrate()
    assert values(result, "amplitude_dependent") == {True}
    assert values(result, "chi2_restored") == {False}
    assert "the largest pulses do not fit" in said(result)
    assert "--model nonlinear," in said(result)


def test_a_learned_derivative_does_not_hide_a_slew_limit():
    run = Run(spectrum(4, 4000))
    run.samples[..., 2] -= 0.3 * np.maximum(run.samples[..., 2] - PEDESTAL - 100, 0)
    result = run.calibrate()
    assert (column(result, "derivative_corrected") & column(result, "chi2_restored")).any()
    assert values(result, "amplitude_dependent") == {True}


@pytest.mark.parametrize("kind", SPECTRA)
def test_a_derivative_that_is_learned_from_jitter_is_no_such_finding(kind):
    sim = Simulated(20, 3000, spectrum=kind, jitter=1, pileup=0.02)
    wrong = sim.conditions(derivative=sim.detector.derivative * [1.1, 0.9, 1.1, 0.9, 1.1])
    assert values(calibrate(sim.events, wrong), "amplitude_dependent") == {False}


@pytest.mark.parametrize("amplitudes", [EXPONENTIAL, FLAT])
@pytest.mark.parametrize("delay", [-25.0, 25.0, 50.0])
def test_pileup_crowds_the_largest_amplitudes_but_is_no_such_finding(amplitudes, delay):
    run = Run(amplitudes)
    run.samples += (amplitudes[:, ::-1] * chance(0.05))[..., None] * pulse(delay)
    result = run.calibrate()
    assert result.warnings == []
    assert values(result, "amplitude_dependent") == {False}
    assert column(result, "q2_tail") == pytest.approx(0.047, abs=0.012)


def test_pileup_that_is_not_rejected_is_not_blamed_on_the_model():
    result = Simulated(3, 5000, pileup=0.02).calibrate(refine=0)
    assert "pile-up alone does this" in said(result) and "--model" not in said(result)


def test_a_pulser_run_says_that_it_cannot_test_the_shape():
    run = Run(PULSER)
    run.samples += 8
    result = run.calibrate()
    assert values(result, "amplitude_dependent") == {None}
    assert "could not be tested" in said(result) and "--fit pedestal" in said(result)


def test_with_a_second_amplitude_the_same_offset_is_found_and_named():
    run = Run(PULSER * np.where(chance(0.5), 1, 0.3))
    run.samples += 8
    result = run.calibrate()
    assert values(result, "amplitude_dependent") == {True}
    assert "in the way that a wrong pedestal" in said(result)
    assert "--model" not in said(result)


@pytest.mark.parametrize(
    ("change", "one_pass"),
    [("wrong_pedestal", False), ("wrong_noise", False), ("wrong_noise", True)],
)
def test_a_changed_pedestal_or_noise_is_named_and_no_term_is_advised(change, one_pass):
    earlier = Run(FLAT).calibrate().constants
    run = Run(EXPONENTIAL)
    if one_pass:
        run.samples += (EXPONENTIAL[:, ::-1] * chance(0.03))[..., None] * pulse(50.0)
    run.samples += 6 if change == "wrong_pedestal" else scatter(SIGMA * 1.25**0.5, 7)
    result = run.calibrate(earlier, one_pass=one_pass)
    assert all(names.startswith(change) for names in values(result, "findings"))
    assert f"({change})" in said(result) and "--model" not in said(result)
    if change == "wrong_noise":
        assert column(result, "q2_cut") == pytest.approx(1.5**2 * stats.chi2.isf(1e-3, 5), rel=0.08)


def test_each_failure_of_a_fixed_shape_names_its_term():
    varying, noisier = Run(EXPONENTIAL), Run(EXPONENTIAL)
    varying.samples += EXPONENTIAL[..., None] * scatter(0.01, 7)
    noisier.samples += scatter(3, 7)
    for run, fit, term in [
        (Run(FLAT, scatter(3)), "time", "arrival"),
        (Run(EXPONENTIAL, scatter(3)), "amplitude", "arrival"),
        (Run(FLAT, 0.0, 62 + FLAT / 800), "time", "nonlinear"),
        (varying, "time", "variation"),
        (noisier, "time", None),
    ]:
        result = run.calibrate(fit=fit)
        assert values(result, "chi2_restored") == {False}
        assert values(result, "suggested_model") == {term}
        assert (f"Try --model {term}," if term else "Check the stated noise") in said(result)


def test_a_model_that_fails_is_not_called_good():
    result = Run(FLAT[:1, :1000], scatter(8)[:1, :1000]).calibrate(model="nonlinear")
    assert values(result, "chi2_restored") == {False}
    assert values(result, "findings") == {"no_chi2"}
    assert "--model auto" in said(result)


@pytest.mark.parametrize("amplitudes", [EXPONENTIAL, PULSER])
def test_a_misfit_is_no_noisy_channel(amplitudes):
    run = Run(amplitudes * [[0], [1], [1], [1]] + EXPONENTIAL * [[1], [0], [0], [0]])
    run.samples = np.concatenate([run.samples, Run(amplitudes, seed=1).samples])
    run.samples[0] += scatter(20, 7)[0]
    run.samples[1] += (amplitudes[..., None] * scatter(0.1, 7))[1]
    result = run.calibrate()
    assert column(result, "status").tolist() == ["bad_channel"] + ["ok"] * 7
    assert column(result, "reason")[0].startswith("noisy")
    assert result.constants["chi2_restored"][1].as_py() is False


def test_recorded_pulses_that_misfit_are_no_noisy_channel_beside_clean_cells():
    records = matrix(pq.read_table(public_data("nist_tes") / "pileup_pulses.parquet")["samples"])
    noise, pulses = (records[:, part].astype(float) for part in (np.s_[:105:15], np.s_[160:209:7]))
    noise, pulses = (
        noise - records[:, 110:120].mean(1)[:, None],
        pulses - records[:, 110:120].mean(1)[:, None],
    )
    clean = (Run(spectrum(3, len(pulses))).samples - PEDESTAL).reshape(-1, 7)
    events = table_of(
        cell_id=np.repeat(np.arange(4), len(pulses)), samples=np.vstack([pulses, clean])
    )
    known = table_of(cell_id=np.arange(4), sigma=[np.median(noise.std(axis=1)), *[SIGMA] * 3])
    result = calibrate(events, known, flat=True)
    assert column(result, "q2_mean_after")[0] > 1000
    assert values(result, "status") == {"ok"}


@pytest.mark.parametrize("options", [{}, {"flat": True}, {"one_pass": True}], ids=str)
def test_an_inverted_channel_is_called_inverted_and_an_empty_one_is_not(options):
    run = Run(EXPONENTIAL * [[-1], [0], [1], [1]])
    result = run.calibrate(**options)
    assert [reason[:8] for reason in column(result, "reason")] == ["inverted", "no pulse", "", ""]
    assert "inverted in 1 of 4 cells, first in cell 0" in said(result)


def test_a_short_noise_run_does_not_fail_the_cells_but_wrong_noise_does():
    noise = measure_noise(Run(np.zeros((30, 120)), seed=1).events).table
    known = table_of(**shapes(30), **{n: noise[n] for n in ("pedestal", "covariance")})
    run = Run(spectrum(30, 8000))
    assert False in values(run.calibrate(known), "chi2_restored")
    known = known.append_column("noise_records", noise["noise_records"])
    result = run.calibrate(known)
    assert values(result, "chi2_restored") == {True} and result.warnings == []
    run.samples += np.random.default_rng(0).normal(0, 1.3 * SIGMA, run.samples.shape)
    assert values(run.calibrate(known), "chi2_restored") == {False}


def test_pileup_in_the_noise_need_not_be_gaussian_but_must_be_as_stated():
    def run(amplitudes, seed, level=40):
        made, rng = Run(amplitudes, seed=seed), np.random.default_rng(seed)
        for crossing in (*range(-8, 0), *range(1, 6)):
            others = rng.exponential(level, SIZE) * (rng.random(SIZE) < 0.1)
            made.samples += others[..., None] * pulse(25.0 * crossing)
        return made

    noise = measure_noise(run(np.zeros(SIZE), 1).events, refine=0)
    assert (noise.piled_up, noise.warnings) == (4, [])
    known = table_of(**shapes(4), **{n: noise.table[n] for n in noise.table.column_names[1:]})
    result = run(FLAT, 2).calibrate(known)
    assert values(result, "chi2_restored") == {True}
    assert values(result, "amplitude_dependent") == {False}
    assert values(run(FLAT, 2, level=80).calibrate(known), "chi2_restored") == {False}


def test_a_flat_start_warns_of_its_scale():
    def flat(samples):
        cells = len(samples)
        events = table_of(cell_id=np.repeat(np.arange(cells), 1000), samples=np.vstack(samples))
        return said(
            calibrate(events, table_of(cell_id=np.arange(cells), sigma=[1.0] * cells), flat=True)
        )

    rng = np.random.default_rng(0)
    wide, spike, bipolar = (
        rng.uniform(100, 900, (1000, 1)) * shape + rng.normal(size=(1000, 7))
        for shape in (pulse(), np.eye(7)[3], np.array([0, 1, 0.5, -0.5, -0.6, -0.4, 0]))
    )
    faint = 12 * np.eye(7)[3] + rng.normal(size=(1000, 7))
    assert flat([wide, wide]) == flat([bipolar]) == ""
    assert "amplitudes there are 0.143 times the height" in flat([wide, spike])
    assert "mixes two scales" in flat([wide, bipolar])
    assert "need not be dead" in flat([wide, faint])


def count(amplitudes, q2, limits):
    """Sum records whose first sample is their amplitude, and whose second is √Q²."""
    samples = np.zeros((len(q2), 7))
    samples[:, 0], samples[:, 1] = amplitudes, np.sqrt(q2)
    residual = np.zeros((1, 5, 7))
    residual[0, 0, 1] = 1
    steps = (MeasureQ2(residual), bands.CountBands(np.array([limits], float)))
    request = SumRequest(selection_table(np.eye(7)[:1], np.zeros(1), 0.0), steps)

    def one_pass():
        return (yield Pass(Keys.of(np.zeros(1, int)), request, "first")).arrays

    return support.run(one_pass(), table_of(cell_id=np.zeros(len(q2), int), samples=samples), 7)


def test_the_bands_kernel_is_its_numpy_statement():
    def log2(values):
        mantissa, exponent = np.frexp(values)
        return exponent + 2 * mantissa - 2

    rng = np.random.default_rng(0)
    amplitudes, q2 = 10 ** rng.uniform(0, 6, 5000), 10 ** rng.uniform(-1, 4, 5000)
    sums = count(amplitudes, q2, [2.0, 4.0, 0.01])
    x, y, misfits = log2(np.maximum(amplitudes / 2, 1)), log2(q2), q2**0.5 > 4 + 0.01 * amplitudes
    trusted = np.maximum(amplitudes / 2 - bands.DISCOUNT * q2**0.5 * misfits, 1)
    band = ((log2(trusted) - bands.FIRST_OCTAVE) * bands.PER_OCTAVE).astype(int).clip(0, 15)
    assert_array_equal(sums["bands"][0], np.bincount(2 * band + misfits, minlength=32))
    assert_allclose(sums["growth"][0], [x.sum(), x @ x, y.sum(), x @ y])
    assert count([1e300, 1, 1e-300], [1e300, 1e300, 0], [2, 4, 0])["bands"].sum() == 3


@pytest.mark.parametrize("grows", [False, True])
def test_the_q2_of_any_model_can_be_judged(grows):
    a = EXPONENTIAL[0] + 20
    q2 = stats.chi2.rvs(11, size=len(a), random_state=0) * np.where(grows & (a > 1200), 5, 1)
    sums = count(a, q2, [2.0, stats.chi2.isf(1e-3, 11) ** 0.5, 0]) | {
        "after": np.histogram(q2, [*Q2_EDGES, np.inf])[0][None],
        "after_total": q2.sum(keepdims=True),
        "trend": np.array([[len(a), a.sum(), a @ a, 0, 0]]),
    }
    settings = Settings(fit="time")
    cells = cells_of(conditions_from_table(conditions(1)), settings.fitted)
    found = judge_q2(cells, sums, 11, np.ones(1, bool), settings)
    assert (found["chi2_restored"][0], found["amplitude_dependent"][0]) == (not grows, grows)
    assert (found["q2_cut"][0] == pytest.approx(stats.chi2.isf(1e-3, 11))) != grows
