"""Like cells that share a pulse model, against the truth."""

import numpy as np
import pytest
from support import calibrate, column, run
from support.like_cells import TIMES, detector, pulse, rms

from ofcal.filtering import Settings
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.schemas import conditions_from_table
from ofcal.transforms.procedures.calibration import calibration

COUNTS = np.resize([0, 5, 30, 150], 120)


def arriving(counts=COUNTS, **options):
    return detector(counts, arrival=10, height=200, **options)


def errors(made, result):
    """Return the shapes less the true pulses, at the time and on the scale of the OFCs."""
    delay, (a, b) = np.zeros((len(made.width), 1)), (column(result, f"ofc_{n}") for n in "ab")
    for _ in range(5):
        true, earlier = (pulse(TIMES - delay + step, made.width) for step in (0, 0.01))
        delay += 0.01 * (np.vecdot(b, true) / np.vecdot(b, earlier - true))[:, None]
    return (column(result, "shape") - true / np.vecdot(a, true)[:, None])[:, 2:]


def assert_pooled_well(made, result):
    off = errors(made, result)
    pulls = off / column(result, "psi_error")[:, 2:]
    assert all("arrival" in terms for terms in column(result, "terms"))
    for count, most in {0: 4e-3, 5: 1.5e-3, 30: 7e-4}.items():
        assert rms(off[count == COUNTS]) < most
        assert 0.6 < rms(pulls[count == COUNTS]) < 1.25
    assert set(column(result, "status")[COUNTS < 100]) == {"pooled"}
    assert column(result, "q2_mean_after")[COUNTS == 30].mean() == pytest.approx(5, rel=0.1)


def test_sparse_cells_of_a_group_get_its_terms_and_with_pool_the_others_gain_too():
    made = arriving(group=["all"] * len(COUNTS))
    grouped, pooled = (
        calibrate(made.events, made.conditions, model="auto", pool=pool) for pool in (False, True)
    )
    for result in (grouped, pooled):
        assert_pooled_well(made, result)
        assert not result.warnings
    rich = COUNTS == 150
    assert (column(grouped, "peer_share")[rich] == 0).all()
    assert rms(errors(made, pooled)[rich]) < rms(errors(made, grouped)[rich]) / 1.4
    assert set(column(pooled, "terms")) == {"arrival"}  # The cells' differences are no variation.


@pytest.mark.parametrize("one_pass", [False, True])
def test_runs_that_add_up_share_a_model(one_pass):
    made, state = arriving(), CellSums()
    given = conditions_from_table(made.conditions)
    settings = Settings(model="arrival", pool=True, one_pass=one_pass)
    for half in (0, 1):
        events = made.events.take(np.arange(half, len(made.events), 2))
        result = run(calibration(given, settings, state), events, len(TIMES))
        state = result.state
    assert_pooled_well(made, result)
    assert column(result, "n_selected").tolist() == COUNTS.tolist()


def test_an_unlike_cell_is_flagged_and_learns_its_own_model():
    odd = np.arange(len(COUNTS)) == 3
    made = arriving(wider=0.1 * odd)
    result = calibrate(made.events, made.conditions, model="arrival", pool=True)
    assert result.constants["unlike_peers"].fill_null(False).to_pylist() == odd.tolist()
    assert column(result, "peer_share")[3] == 0 and rms(errors(made, result)[odd]) < 1.5e-3
    assert_pooled_well(made, result)
