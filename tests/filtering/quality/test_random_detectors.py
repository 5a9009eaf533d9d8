"""A few seeds of benchmarks/random_detectors.py, from the records to the events that pass."""

import importlib
from pathlib import Path

import pytest

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"


@pytest.mark.parametrize(
    ("seed", "finding"),
    [(4, ""), (1076, ""), (1055, ""), (3, "broken_response"), (13, "changed_in_run")],
)
def test_no_wrong_amplitude_passes_and_sound_detectors_keep_their_pulses(
    seed, finding, tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(BENCHMARKS)
    benchmark = importlib.import_module("random_detectors")
    found = benchmark.try_detector(benchmark.Detector.of(seed), tmp_path)
    assert found.told.split(",")[0] == finding
    assert found.verdict(faulty=bool(benchmark.Detector.of(seed).fault)) in ("right", "withheld")
