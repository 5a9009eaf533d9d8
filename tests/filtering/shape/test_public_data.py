"""ATLAS's tables and recorded pulses. These skip where ../shared/data is absent."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import calibrate, column, public_data, rms, table_of

from ofcal.filtering import noise_covariance, optimal_filter
from ofcal.pipeline.cli import run
from ofcal.schemas.results.files import matrix


def ofcal(*words):
    assert run([str(word) for word in words]) == 0


@pytest.mark.parametrize("gain", ["hi", "lo"])
@pytest.mark.parametrize(
    ("table", "fit", "suffix", "tolerances"),
    [
        ("of1", "time", "_old", {"a": 5.05e-11, "b": 5.05e-9}),
        ("of2", "time,pedestal", "", {"a": 8.5e-4, "b": 0.0555, "c": 8.5e-4}),
    ],
)
def test_atlas_tile_ofcs(tmp_path, gain, table, fit, suffix, tolerances):
    """The tolerances are the known agreement of tables and shapes, to its last stated digit."""
    data, shapes, ofcs = public_data("atlas_tile"), tmp_path / "s.parquet", tmp_path / "o.parquet"
    pulse, derivative = (data / f"{d}pulse{gain}_physics{suffix}.dat" for d in ("", "d"))
    sampling = ("--n-samples", 7, "--period", 25, "--phases", "-25:25:1")
    ofcal("conditions", pulse, "--derivative", derivative, *sampling, "--sigma", 1, "-o", shapes)
    ofcal("ofc", "--conditions", shapes, "--fit", fit, "-o", ofcs)
    ours = pq.read_table(ofcs)
    for name, tolerance in tolerances.items():
        theirs = np.loadtxt(data / f"{name}i_{gain}_{table}_Delta_Phys_7Samples.dat")
        theirs = theirs[abs(theirs[:, 0]) <= 25]
        assert column(ours, "phase").tolist() == theirs[:, 0].tolist()
        print(name, abs(column(ours, f"ofc_{name}") - theirs[:, 1:]).max())
        assert_allclose(column(ours, f"ofc_{name}"), theirs[:, 1:], rtol=0, atol=tolerance)


def hec(size):
    """The 153 shapes with their noise. Lags past the fourth continue an autoregression, since
    zeros there make a covariance that is not positive definite."""
    data = public_data("atlas_lar_hec")
    shapes, given, sigma = (
        np.loadtxt(data / f"{name}_hec.txt", skiprows=1)[:, 4:]
        for name in ("shape", "autocorr", "noise")
    )
    lags = np.column_stack([np.ones(153), given, np.zeros((153, size - 5))])
    terms = np.linalg.solve(noise_covariance(1, lags[:, :4]), given[:, :, None])[:, ::-1, 0]
    for lag in range(5, size):
        lags[:, lag] = np.vecdot(terms, lags[:, lag - 4 : lag])
    return shapes[:, :size], shapes[:, 32 : 32 + size], sigma[:, 0], lags


@pytest.mark.parametrize("size", [5, 32])
@pytest.mark.parametrize("flat", [False, True], ids=["2% wrong", "flat"])
def test_all_hec_shapes_are_recovered(size, flat):
    h, derivative, sigma, lags = hec(size)
    rng, covariance = np.random.default_rng(0), noise_covariance(sigma, lags)
    noise = np.einsum(
        "cij,ecj->eci", np.linalg.cholesky(covariance), rng.normal(size=(1500, 153, size))
    )
    samples = (rng.uniform(0, 3000, (1500, 153, 1)) * h + noise).reshape(-1, size)
    wrong = {"shape": h + rng.normal(0, 0.02, h.shape), "derivative": derivative}
    conditions = table_of(
        cell_id=np.arange(153), sigma=sigma, autocorrelation=lags, **({} if flat else wrong)
    )
    events = table_of(cell_id=np.tile(np.arange(153), 1500), samples=samples)
    result = calibrate(events, conditions, flat=flat)

    assert set(column(result, "status")) == {"ok"}
    assert column(result, "chi2_restored").all()
    shape, true = column(result, "shape"), optimal_filter(h, covariance)
    pulls = true.differences(shape) / column(result, "psi_error")
    errors = true.differences(shape) / true.amplitude(shape)[:, None]
    print(f"RMS {rms(errors):.1e}, largest {abs(errors).max():.1e}, pulls {rms(pulls):.2f}")
    assert rms(pulls) == pytest.approx(1, abs=0.15)
    assert abs(errors / sigma[:, None]).max() < 8e-5


def test_recorded_pulses(tmp_path):
    data, part = public_data("nist_tes"), ("--samples", "530:914:24")
    pulses, noise = data / "pulses.parquet", tmp_path / "noise.parquet"
    ofcal("noise", data / "noise.parquet", *part, "-o", noise)
    for refine, limit in ((0, 40), (8, 25)):
        result, events = tmp_path / f"result{refine}", tmp_path / f"events{refine}"
        ofcal(
            "calibrate",
            pulses,
            "--flat",
            "--conditions",
            noise,
            *part,
            "--refine",
            refine,
            "-o",
            result,
        )
        constants = result / "constants.parquet"
        ofcal("reconstruct", pulses, "--conditions", constants, *part, "-o", events)
        median = np.median(pq.read_table(events / "part-000000.parquet")["q2"])
        print(f"median Q² {median:.1f}")
        assert 14 < median < limit
        shape = column(pq.read_table(constants), "shape")[0]
        assert_allclose(shape[:5] / shape[0], [1, 0.77, 0.58, 0.44, 0.34], atol=0.01)


def test_recorded_pileup_is_what_gets_rejected(tmp_path, capsys):
    file, noise = public_data("nist_tes") / "pileup_pulses.parquet", tmp_path / "noise.parquet"
    ofcal("noise", file, "--samples", "0:110:7", "-o", noise)
    assert "--fit pedestal" in capsys.readouterr().err  # The baseline jumps half-way.
    options = ("--samples", "182:500:20", "--fit", "pedestal")
    ofcal("calibrate", file, "--flat", "--conditions", noise, *options, "-o", tmp_path / "result")
    constants = tmp_path / "result" / "constants.parquet"
    ofcal("reconstruct", file, "--conditions", constants, *options, "-o", tmp_path / "events")
    failed = ~pq.read_table(tmp_path / "events" / "part-000000.parquet")["passed"].to_numpy()

    # A second pulse shows as a rise after the peak, or before the trigger.
    records = matrix(pq.read_table(file)["samples"]).astype(float)
    tail = records[:, 205:483]
    second = (tail - np.minimum.accumulate(tail, axis=1)).max(axis=1) > 100
    single = ~second & (np.ptp(records[:, :122], axis=1) < 100)
    print([f"{failed[kind].sum()} of {kind.sum()} fail" for kind in (second, single)])
    assert failed[second].mean() > 0.9
    assert failed[single].mean() < 0.02
    row = pq.read_table(constants).to_pylist()[0]
    assert row["n_selected"] - row["n_used"] == pytest.approx(second.sum(), rel=0.25)
    assert row["amplitude_dependent"]
