"""``noise`` looks at its input, and its errors go into those of the shape."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import Simulated, calibrate, column, measure_noise, rms, table_of
from support.shaper import PEDESTAL, Run, pulse, said, shapes, spectrum

from ofcal.pipeline.comparison import compare_constants

SIZE = (3, 2000)
CHANCE = np.random.default_rng(0).random(SIZE)


def joined(noise, **known):
    names = ("pedestal", "covariance", "noise_records", "reason")
    return table_of(**known, **{name: noise.table[name] for name in names})


@pytest.mark.parametrize("refine", [0, 8])
@pytest.mark.parametrize("records", [100, 3000])
def test_noise_alone_gets_no_warning(refine, records):
    sim = Simulated(100, records, spread=0.005, empty=1)
    result = measure_noise(sim.events, refine=refine)
    assert (result.warnings, set(column(result.table, "reason"))) == ([], {""})
    assert column(result.table, "noise_records") == pytest.approx(records, abs=4)
    mean = sim.samples.reshape(records, 100, 5).mean(axis=0)
    assert_allclose(column(result.table, "mean_record"), mean, atol=0.4 if refine else 1e-9)


@pytest.mark.parametrize("refine", [0, 8])
@pytest.mark.parametrize(
    "amplitudes",
    [400.0 * (CHANCE < 0.6), np.full(SIZE, 4.0), spectrum(*SIZE)],
    ids=["most", "small", "all"],
)
def test_pulses_in_the_noise_run_are_told_by_noise_and_again_by_calibrate(amplitudes, refine):
    noise = measure_noise(Run(amplitudes).events, refine=refine)
    assert "The mean record is not flat in 3 of 3 cells" in said(noise)
    assert all("hold pulses" in reason for reason in column(noise.table, "reason"))
    result = Run(spectrum(*SIZE)).calibrate(joined(noise, **shapes(3)))
    assert "The noise run held more than noise" in said(result)


def test_pulses_at_random_times_leave_the_mean_flat_and_are_told_too():
    run, rng = Run(np.zeros(SIZE)), np.random.default_rng(1)
    run.samples += (300.0 * (CHANCE < 0.7))[..., None] * pulse(rng.uniform(-200, 150, SIZE))
    assert "far from Gaussian" in said(measure_noise(run.events))


@pytest.mark.parametrize(("share", "warned"), [(0.03, False), (0.3, True)])
def test_dropping_many_records_is_told(share, warned):
    noise = measure_noise(Run(400.0 * (share > CHANCE)).events)
    assert_allclose(column(noise.table, "pedestal"), PEDESTAL, atol=0.1)
    assert [text.startswith("Many records were dropped") for text in noise.warnings] == [
        True
    ] * warned


@pytest.fixture(scope="module")
def days():
    """Three runs of one detector, the last two with the same noise run of 100 records."""
    detector, made = Simulated(100, 1, spread=0.005).detector, []
    for seed, noise_seed in ((1, 11), (2, 12), (3, 12)):
        noise = measure_noise(Simulated(100, 100, noise_seed, detector=detector, empty=1).events)
        sim = Simulated(100, 8000, seed, detector=detector, spectrum="exponential")
        known = {"shape": detector.predicted_shape, "derivative": detector.predicted_derivative}
        made.append((sim, joined(noise, cell_id=sim.ids, **known)))
    return made


@pytest.mark.parametrize(
    "options",
    [{}, {"estimator": "mean"}, {"lam": 2.0}, {"flat": True}, {"fit": "time,pedestal"}],
    ids=str,
)
def test_psi_error_includes_the_noise_runs(days, options):
    sim, known = days[0]
    result, h = calibrate(sim.events, known, **options), sim.detector.shape
    if "fit" in options:
        h = h - np.vecdot(column(result, "first_ofc_c"), h)[:, None]
    truth = (
        h
        / (np.vecdot(column(result, "first_ofc_a"), h) * column(result, "amplitude_scale"))[:, None]
    )
    if options.get("flat"):
        flat = np.linalg.solve(column(known, "covariance").reshape(-1, 5, 5), np.ones(5))
        truth = h * (flat.sum(axis=1) / np.vecdot(flat, h))[:, None]
    errors, stated = column(result, "shape") - truth, column(result, "psi_error")
    assert rms(errors / stated) == pytest.approx(1, abs=0.2)
    events_alone = np.sqrt(stated**2 - column(result, "psi_error_noise") ** 2)
    assert (rms(errors / events_alone) > 1.5) == ("fit" not in options)


def test_another_noise_run_is_no_drift_and_a_shared_one_hides_none(days):
    first, second, third = (calibrate(sim.events, known).constants for sim, known in days)
    assert not len(compare_constants(first, second).drifted)
    assert not len(compare_constants(second, third).drifted)
    sim, known = days[2]
    sim.samples[:, 0] += np.rint(0.002 * sim.truth.amplitude).astype(np.int16)
    moved = calibrate(sim.events, known).constants
    assert len(compare_constants(second, moved).drifted) > 90
    assert len(compare_constants(first, moved).drifted) < 50
