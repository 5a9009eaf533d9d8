"""A chain of calibrations keeps its scale, and a correction that is too large is a finding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import column, table_of
from support.shaper import PEDESTAL, SIGMA, Run, conditions, pulse, said, shapes, spectrum

from ofcal.pipeline.comparison import compare_constants

AMPLITUDES = spectrum(3, 2000)
USUAL, LATE = Run(AMPLITUDES), Run(AMPLITUDES, 25.0, seed=1)
OPTIONS = [
    {},
    {"lam": 0.3},
    {"keep_time": True},
    {"keep_time": True, "lam": -0.2, "fit": "time,pedestal"},
    {"fit": "amplitude"},
    {"fit": "pedestal"},
    {"fit": "time,pedestal"},
    {"estimator": "mean", "refine": 0},
    {"flat": True},
    {"flat": True, "fit": "time,pedestal", "lam": 1.0},
]


def chain(runs, **options):
    results = []
    for run in runs:
        results.append(run.calibrate(results[-1] if results else None, **options))
    return results


def assert_same_constants(first, last):
    tolerance = 2 * column(first, "psi_error").max()
    for name in ("shape", "derivative", "ofc_a"):
        size = abs(column(first, name)).max() / abs(column(first, "shape")).max()
        assert_allclose(column(last, name), column(first, name), rtol=0, atol=tolerance * size)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_chain_that_comes_back_gives_the_same_constants(options):
    first, _, _, last = chain([USUAL, LATE, Run(AMPLITUDES, 0.0, 75.0), USUAL], **options)
    assert_same_constants(first, last)
    assert not len(compare_constants(first.constants, last.constants).drifted)
    assert not column(last, "far_from_prediction").any()
    if not options.get("flat"):
        scale = 1 / (1 + options.get("lam", 0))
        assert_allclose(column(last, "amplitude_scale"), scale, rtol=1e-12)


@pytest.mark.parametrize("options", [{"one_pass": True}, {"model": "arrival,variation"}], ids=str)
def test_so_does_a_chain_in_one_pass_or_with_a_model(options):
    first, *_, last = chain([USUAL, LATE, LATE, USUAL, USUAL], **options)
    assert not len(compare_constants(first.constants, last.constants).drifted)
    assert_allclose(column(last, "ofc_a") @ pulse(), column(first, "ofc_a") @ pulse(), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"fit": "time,pedestal"}, {"flat": True}], ids=str)
def test_a_derivative_that_is_learned_comes_back_too(options):
    jitter = np.random.default_rng(0).normal(0, 1.2, AMPLITUDES.shape)
    usual, wider = Run(AMPLITUDES, jitter, 64.0), Run(AMPLITUDES, jitter, 68.0)
    first, middle, last = chain([usual, wider, usual], **options)
    assert column(middle, "derivative_corrected").all()
    assert not len(compare_constants(first.constants, last.constants).drifted)
    slopes = [column(result, "derivative") for result in (first, last)]
    assert_allclose(*slopes, atol=0.015 * slopes[0].max())  # Its statistical error is 0.5%.
    for name in ("first_ofc_a", "first_ofc_b"):
        scale = column(last, "amplitude_scale")
        reads = [np.vecdot(column(first, name), slope) for slope in slopes]
        assert_allclose(reads[0], reads[1] * scale, atol=1e-9)


def test_the_scale_holds_through_another_noise_and_another_fit():
    first = USUAL.calibrate(lam=0.5)
    table = first.constants.append_column("autocorrelation", [[[1, 0.4, 0, 0, 0, 0, 0]] * 3])
    late = LATE.calibrate(table).constants.drop_columns("autocorrelation")
    last = USUAL.calibrate(late, fit="amplitude")
    assert_allclose(column(last, "shape"), column(first, "shape"), atol=3e-4)
    assert_allclose(column(last, "amplitude_scale"), 1 / 1.5)


def test_psi_stays_the_step_from_the_input():
    _, late, last = chain([USUAL, LATE, USUAL], lam=0.3)
    assert_allclose(column(last, "lambda_applied"), 0, atol=1e-12)
    assert_allclose(column(last, "shape") - column(last, "psi"), column(late, "shape"), atol=1e-12)


@pytest.mark.parametrize(
    ("delay", "peaking"), [(25.0, 60.0), (-25.0, 60.0), (0.0, 25.0), (0.0, 120.0)]
)
def test_a_prediction_that_is_far_off_is_a_finding(delay, peaking):
    result = Run(AMPLITUDES, delay).calibrate(conditions(3, peaking))
    assert abs(column(result, "ofc_a") @ pulse(delay) - 1).min() > 0.05
    assert column(result, "far_from_prediction").all()
    assert "too far from its prediction" in said(result)


@pytest.mark.parametrize("unit", [1, 3000])
def test_an_ordinary_correction_is_none_in_any_unit(unit):
    known = {name: v * unit if v.ndim > 1 else v for name, v in shapes(3).items()}
    result = Run(AMPLITUDES, 4.0).calibrate(
        table_of(**known, sigma=[SIGMA] * 3, pedestal=[PEDESTAL] * 3)
    )
    assert not column(result, "far_from_prediction").any()
    assert "prediction" not in said(result)
