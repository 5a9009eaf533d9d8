"""``--pool`` against the truth: like cells gain, errors are true, and unlike cells stay apart."""

import numpy as np
import pytest
from support import calibrate, column
from support.like_cells import detector, rms

from ofcal.filtering.pooling.peers import Peers


def errors(made, **settings):
    """Return a result, and its shapes less the true ones on the same scale."""
    result = calibrate(made.events, made.conditions, **settings)
    scale = np.vecdot(column(result, "ofc_a"), made.true)[:, None]
    return result, (column(result, "shape") - made.true / scale)[:, 2:]


@pytest.mark.parametrize(
    ("options", "events"),
    [
        ({"fit": "amplitude"}, {}),
        ({}, {"jitter": 1.0, "pileup": 0.05}),
        ({"one_pass": True, "fit": "amplitude"}, {}),
        ({"flat": True, "fit": "amplitude"}, {}),
        ({"refine": 0, "fit": "amplitude"}, {}),
    ],
    ids=str,
)
def test_every_cell_gains_and_has_true_errors(options, events):
    counts = np.resize([0, 30, 100], 900)
    made = detector(counts, **events)
    _, alone = errors(made, min_events=10, **options)
    result, off = errors(made, pool=True, **options)
    pulls, share = off / column(result, "psi_error")[:, 2:], column(result, "peer_share")
    gain = 1.25 if events else 1.4  # Jitter errs in time, where the peers differ too.
    for count in (30, 100):
        assert rms(off[counts == count]) < rms(alone[counts == count]) / gain
    for count in (0, 30, 100):
        assert rms(pulls[counts == count]) == pytest.approx(1, abs=0.17)
    assert (share[counts == 0] == 1).all()
    assert 1 > np.median(share[counts == 30]) > np.median(share[counts == 100]) > 0.3
    assert set(column(result, "status")[counts < 100]) == {"pooled"}
    assert not any(result.constants["unlike_peers"].to_pylist())


def test_unlike_cells_are_flagged_and_keep_their_own_and_harm_no_other():
    counts, odd = np.resize([30, 100, 300], 600), np.arange(600) % 100 == 1
    odd[[0, 2]] = True
    _, without = errors(detector(counts), pool=True)
    made = detector(counts, wider=0.1 * odd)
    _, alone = errors(made, min_events=10)
    result, off = errors(made, pool=True)
    assert result.constants["unlike_peers"].to_pylist() == odd.tolist()
    np.testing.assert_allclose(off[odd], alone[odd], atol=1e-9)
    assert rms(off[~odd]) < 1.02 * rms(without[~odd])


def test_a_rich_cell_keeps_its_own_and_q2_is_that_of_the_published_shapes():
    made, passes, alone = detector([50_000] + [3] * 300), [], []
    own, _ = errors(made, passes=alone, min_events=1)
    result = calibrate(made.events, made.conditions, passes=passes, pool=True)
    moved = (column(result, "shape") - column(own, "shape"))[0] / column(own, "psi_error")[0]
    assert abs(moved[1:]).max() < 0.1 and column(result, "peer_share")[0] < 0.05
    # Under their own shapes, three pulses would have two thirds of this.
    assert column(result, "q2_mean_after")[1:].mean() == pytest.approx(5, rel=0.08)
    assert len(passes) == len(alone)


def test_groups_are_pooled_apart():
    wide = np.arange(200) % 2 == 1
    group = np.where(wide, "wide", None).tolist()
    result, off = errors(
        detector(np.resize([50, 50, 0, 0], 200), 0.2 * wide, group=group), pool=True
    )
    assert set(column(result, "status")) == {"pooled"} and rms(off) < 0.007


@pytest.mark.parametrize("cells", [1, 2, 5, 12, 40])
def test_few_peers_raise_no_flag_and_claim_no_more_than_they_know(cells):
    rng, pulls = np.random.default_rng(cells), []
    for _ in range(40):
        true = 1 + rng.normal(size=(cells, 2)) @ rng.normal(size=(2, 7))
        noise = rng.uniform(0.1, 2, cells)
        estimates = true + rng.normal(size=true.shape) * noise[:, None]
        covariances = noise[:, None, None] ** 2 * np.eye(7)
        found = Peers.of(estimates, covariances).posterior(estimates, covariances)
        assert not found.unlike.any()
        pulls.append((found.mean - true) / np.sqrt(np.einsum("nii->ni", found.covariance)))
    assert 0.75 < rms(np.array(pulls)) < 1.15
