import subprocess
import sys
from pathlib import Path

import mplhep
import numpy as np
import pyarrow.parquet as pq
import pytest
from matplotlib.figure import Figure
from support import report as cells
from support.report import IDS

from ofcal.filtering.simulation import PREDICTED_SHAPE
from ofcal.report import load_result
from ofcal.schemas import InputError


def test_a_cell_is_its_row_of_the_constants(healthy):
    cell = load_result(healthy.result).cell(5, gain=1)
    row = pq.read_table(healthy.result / "constants.parquet").to_pylist()[11]
    np.testing.assert_equal(dict(cell), row)
    assert isinstance(cell["psi"], np.ndarray)
    assert repr(cell) == "<cell 5, gain 1: ok>"


def test_a_key_must_name_one_cell(healthy, troubled):
    result = load_result(healthy.result)
    for key, message in (((5,), "gain 0; cell 5, gain 1"), ((5, 2), "gain 0"), ((-1,), "no cell")):
        with pytest.raises(KeyError, match=message):
            result.cell(*key)
    assert load_result(troubled.result).cell(2**64 - 2, gain=1)["cell_id"] == 2**64 - 2


def test_the_input_shape_is_recovered(healthy, troubled, tmp_path):
    scaled = load_result(healthy.calibrate(tmp_path / "r", "--lambda", 0.5))
    assert scaled.cell(0, 0).input_shape == pytest.approx(PREDICTED_SHAPE, abs=1e-12)
    result = load_result(troubled.result)
    for row in (cells.SPARSE, cells.DEAD):
        assert result.cell(IDS[row]).input_shape == pytest.approx(PREDICTED_SHAPE, abs=1e-12)
    assert result.cell(IDS[cells.UNKNOWN]).input_shape is None


def test_histograms_count_every_selected_event_and_mplhep_plots_them(healthy, tmp_path):
    result = load_result(healthy.calibrate(tmp_path / "r", "--q2-edges", "0,2,5"))
    cell = result.cell(5, gain=1)
    stored = pq.read_table(tmp_path / "r/q2_histograms.parquet")["before"][11].as_py()
    histogram = cell.q2_histogram("before")
    assert histogram.values(flow=True).tolist() == [0, *stored]
    assert histogram.sum(flow=True) == cell["n_selected"] > histogram.sum()
    assert result.q2_histogram("after").sum(flow=True) == sum(
        result.constants["n_selected"].to_numpy()
    )
    (artists,) = mplhep.histplot(histogram, ax=Figure().subplots(), flow="none")
    assert artists.stairs.get_data().values.tolist() == stored[:2]
    with pytest.raises(ValueError, match="'before' or 'after'"):
        cell.q2_histogram("during")


def test_each_trouble_is_found_and_nothing_else(troubled, healthy):
    flagged = load_result(troubled.result).flagged().to_pydict()
    found = dict(zip(flagged["cell_id"], flagged["findings"], strict=True))
    not_ok = (cells.UNKNOWN, cells.DEAD, cells.SPARSE, cells.BROKEN, cells.MASKED)
    assert found == {
        IDS[cells.NOISIER]: ["wrong_noise", "not_restored"],
        IDS[cells.BENT]: ["amplitude_dependent"],
        IDS[cells.PILED_UP]: ["outliers"],
        IDS[cells.ODD]: ["unlike_peers"],
        **{IDS[row]: ["status"] for row in not_ok},
    }
    assert len(load_result(healthy.result).flagged()) == 0


def test_a_watch_folder_is_loaded_by_window(watched):
    with pytest.raises(InputError, match="one window"):
        load_result(watched)
    assert len(load_result(watched / "20231114T222000Z")) == 12


def test_loading_needs_neither_beam_nor_numba(healthy):
    code = (
        "import sys, ofcal.report as report;"
        "report.load_result(sys.argv[1]).flagged();"
        "print(sorted({'apache_beam', 'numba', 'matplotlib'} & set(sys.modules)))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", code, healthy.result], text=True) == "[]\n"
    )


def test_the_pulse_model_shows_what_was_simulated(modelled):
    result = load_result(modelled.result)
    model, detector = result.cell(0).model, modelled.detector
    assert (model.terms, result.cell(1).model) == (("arrival", "nonlinear", "variation"), None)

    def width(heights):
        return heights.sum() / heights.max()

    low, _, high = model.amplitudes
    truth = detector.true_pulse(np.zeros(1, int), model.times[None] + detector.start)[0]
    assert model.shape(amplitude=low) == pytest.approx(truth, abs=0.04)
    assert width(model.shape(amplitude=high)) > 1.01 * width(model.shape(amplitude=low))
    # Amplitude and chance both change the width, so they move the shape in the same way.
    change = model.shape(amplitude=high) - model.shape(amplitude=low)
    assert abs(np.corrcoef(model.modes()[0], change)[0, 1]) > 0.9
    assert np.std(model.modes()[0]) / np.std(change) == pytest.approx(0.02 / 0.05, rel=0.3)
    times, heights = model.pulses()
    assert np.ptp(times[:, 0]) > 10
    assert np.median(abs(heights.ravel() - model.shape(times.ravel()))) < 0.01
    amplitudes, ratios = model.q2_by_amplitude()
    assert low < amplitudes[0] < amplitudes[-1] < high
    assert ratios == pytest.approx(np.ones(8), abs=0.35)


def test_drawn_records_show_which_pulses_the_cut_removes(troubled):
    drawn = load_result(troubled.result).cell(IDS[cells.PILED_UP]).drawn
    assert 0.03 < 1 - drawn.passed.mean() < 0.25  # 12% hold a second pulse.
    off = abs(drawn.heights - drawn.template[1]).max(axis=1) * drawn.amplitude[drawn.shown]
    passed = drawn.passed[drawn.shown]
    assert off[passed].max() < 30 < np.median(off[~passed])  # The noise is 5 counts.
    _, before, after = drawn.spectrum()
    assert (before.sum(), after.sum()) == (len(drawn.passed), drawn.passed.sum())
    assert len(drawn.plot().axes) == 4


def test_drawn_records_of_a_model_lie_on_its_template(modelled):
    drawn = load_result(modelled.result).cell(0).drawn
    large = (drawn.passed & (drawn.amplitude > 500))[drawn.shown]
    expected = np.interp(drawn.times[large], *drawn.template)
    assert np.median(abs(drawn.heights[large] - expected)) < 0.01


def test_a_result_of_an_earlier_release_has_no_drawn_records():
    assert load_result(Path(__file__).parents[1] / "pipeline/version_2/model").cell(1).drawn is None
