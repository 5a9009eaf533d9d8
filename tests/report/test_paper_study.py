"""The claims of M. Delmastro's paper, as the study measures them."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.stats import chi2, kstest
from support.report import ofcal

from ofcal.pipeline.jobs.paper import study
from ofcal.report.paper.study import SPECTRA, SPURIOUS, numbers

DOCS = Path(__file__).resolve().parents[2] / "docs"


@pytest.fixture(scope="module")
def found():
    return study(30_000, seed=0)


def test_the_exact_values_are_the_papers(found):
    assert found.epsilon == pytest.approx(-0.00158, abs=5e-6)
    assert found.flat_epsilon == pytest.approx(-0.412544, abs=1e-5)


@pytest.mark.parametrize("spectrum", SPECTRA)
def test_the_correction_restores_chi2_and_keeps_the_scale(found, spectrum):
    sample = found.samples[spectrum]
    for ofcs, epsilon in (("perfect", 0), ("imperfect", -0.00158), ("corrected", -0.00158)):
        slope, error = sample.scale_error[ofcs]
        assert abs(slope - epsilon) < 4 * error < 2e-4
        distance = kstest(sample.q2["amplitude", "good", ofcs], chi2(4).cdf).statistic
        assert distance > 0.1 if ofcs == "imperfect" else distance < 0.012
    assert (abs(sample.psi - found.true_psi) < 4 * sample.psi_error).all()
    assert sample.psi == pytest.approx(sample.pseudo_residuals.mean(axis=0), abs=1e-9)
    shape = sample.flat_shape * (1 + found.flat_epsilon)
    assert shape == pytest.approx(found.true_shape, abs=1.2e-3)


@pytest.mark.parametrize("kind", SPURIOUS)
def test_the_correction_wins_back_the_rejection_of_perfect_ofcs(found, kind):
    sample = found.samples["flat"]
    perfect, before, after = (
        sample.rejection("amplitude", kind, ofcs) for ofcs in ("perfect", "imperfect", "corrected")
    )
    assert after == pytest.approx(perfect, abs=0.02)
    assert after > before + 0.15
    kept = sample.q2["amplitude", "good", "imperfect"] <= sample.cut("amplitude", "imperfect")
    assert kept.mean() == pytest.approx(0.999, abs=1e-4)


def test_the_command_writes_the_figures_that_the_manual_shows(found, tmp_path):
    assert ofcal("paper", "-o", tmp_path, "--events", 30_000) == 0
    assert (tmp_path / "numbers.md").read_text("utf-8") == numbers(found)
    shown = set(
        re.findall(r"\(\.\./figures/(.*?)\)", (DOCS / "explain/paper.md").read_text("utf-8"))
    )
    assert shown == {file.name for file in tmp_path.glob("*.png")}
    for name in shown:
        made, kept = imread(tmp_path / name), imread(DOCS / "figures" / name)
        assert made.shape == kept.shape
        assert np.std(made[..., :3]) > 0.05
    assert ofcal("paper", "-o", tmp_path) == 2
