import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import shaper
from support.report import IDS, NOISIER, ODD, PILED_UP, ofcal, page_data

from ofcal.filtering.status import REASON_OF, Outcome
from ofcal.report import Result, cell_records, load_result
from ofcal.report.findings import FINDINGS, MOVED
from ofcal.report.page import render


def test_a_sound_run_is_good_and_its_page_is_not_replaced_unasked(healthy, tmp_path, capsys):
    folder = shutil.copytree(healthy.result, tmp_path / "result")
    assert ofcal("report", folder) == 0
    assert capsys.readouterr().out.startswith("No cell needs a look. Corrected 24 of 24 cells.")
    assert 'id="verdict" class="good"' in (folder / "report.html").read_text()
    assert ofcal("report", folder) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert ofcal("report", folder, "--overwrite", "--cell", "0x3") == 0
    assert page_data(folder / "report.html")["chosen"] == [6, 7]


def test_understated_noise_is_not_good(healthy, tmp_path, capsys):
    table = pq.read_table(healthy.conditions)
    table = table.drop_columns("sigma").append_column("sigma", [table["sigma"].to_numpy() / 2])
    pq.write_table(table, tmp_path / "c.parquet")
    assert (
        ofcal("report", healthy.calibrate(tmp_path / "r", conditions=tmp_path / "c.parquet")) == 0
    )
    assert "Q² is not restored in most cells." in capsys.readouterr().out


def reported(run, folder, capsys, *options):
    """Return what calibrate and report print for a run, and the page's text and data."""
    pq.write_table(run.events, folder / "events.parquet")
    pq.write_table(shaper.conditions(len(run.samples)), folder / "conditions.parquet")
    inputs = (folder / "events.parquet", "--conditions", folder / "conditions.parquet")
    assert ofcal("calibrate", *inputs, "-o", folder / "result", *options) == 0
    assert ofcal("report", folder / "result") == 0
    page = folder / "result/report.html"
    return capsys.readouterr().out, page.read_text(), page_data(page)


def test_the_terminal_and_the_page_name_each_finding(tmp_path, capsys):
    delay = np.zeros((6, 2000))
    delay[0], delay[1, :800] = 25, -12
    run = shaper.Run(shaper.spectrum(6, 2000), delay)
    run.samples[2] += np.random.default_rng(0).normal(0, 30, (2000, 7))
    printed, page, _ = reported(run, tmp_path, capsys)
    flagged = load_result(tmp_path / "result").flagged().to_pydict()
    assert dict(zip(flagged["cell_id"], flagged["findings"], strict=True)) == {
        0: ["far_from_prediction"],
        1: ["spread_in_time"],
        2: ["status"],
    }
    assert "--model arrival would help" in printed and "Try --model arrival" in page
    assert "did not teach" not in printed + page


def test_a_pulser_run_is_not_good(tmp_path, capsys):
    printed, page, _ = reported(shaper.Run(np.full((2, 500), 800.0)), tmp_path, capsys)
    assert "The shape is not fully tested in 2 cells" in printed
    assert 'id="verdict" class="check"' in page


def test_one_pass_says_what_its_q2_after_is_and_what_tail_remains(tmp_path, capsys):
    run = shaper.Run(shaper.spectrum(2, 3000))
    run.samples[:, ::20, 0] += 200
    printed, page, _ = reported(run, tmp_path, capsys, "--one-pass")
    words = "which these events did not teach"
    assert printed.count(words) == 2 and words in page
    assert words in load_result(tmp_path / "result").manifest["q2_after"]
    assert float(
        printed.split("% of the tested cells' pulses remain")[0].split()[-1]
    ) == pytest.approx(5, abs=0.5)


def test_the_page_knows_the_reasons_of_cells_that_one_pass_could_not_sum():
    moved = {outcome for outcome in Outcome if REASON_OF[outcome].endswith(MOVED)}
    assert moved == {Outcome.MOVED, Outcome.NOT_IN_FORCE}


def test_bad_input_names_its_cause_and_writes_nothing(healthy, troubled, tmp_path, capsys):
    mixed = shutil.copytree(healthy.result, tmp_path / "mixed")
    shutil.copy(troubled.result / "q2_histograms.parquet", mixed)
    cut = shutil.copytree(healthy.result, tmp_path / "cut")
    (cut / "constants.parquet").write_bytes(b"PAR1")
    for words, cause in (
        ([tmp_path / "nothing"], "is not a result"),
        ([healthy.events.parent], "written by ofcal simulate"),
        ([mixed], "do not belong together"),
        ([cut], "missing or damaged"),
        ([healthy.result, "--cell", 12], "has no cell 12"),
        ([healthy.result, "--cell", 2**64 + 1], "has no cell"),
        ([healthy.result, "--cell", "3.5"], "is not a cell id"),
    ):
        assert ofcal("report", *words, "-o", tmp_path / "page.html") == 2
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "page.html").exists()


def test_a_rare_finding_is_not_crowded_out(troubled, tmp_path, monkeypatch):
    monkeypatch.setattr(cell_records, "MOST_CELLS", 5)
    assert ofcal("report", troubled.result, "-o", tmp_path / "page.html") == 0
    cells = page_data(tmp_path / "page.html")["cells"]
    assert {finding for cell in cells for finding in cell["findings"]} == {
        list(FINDINGS).index(name)
        for name in (
            *("wrong_noise", "not_restored", "amplitude_dependent"),
            *("outliers", "unlike_peers", "status"),
        )
    }
    assert {str(IDS[row]) for row in (NOISIER, ODD, PILED_UP)} < {cell["id"] for cell in cells}


def test_the_page_stays_small_however_many_cells_need_a_look(troubled):
    small, n = load_result(troubled.result), 12_000
    rows, rng = np.arange(n) % len(small), np.random.default_rng(0)
    constants = small.constants.take(rows).drop_columns(["cell_id", "eta", "phi"])
    for name, values in (("cell_id", np.arange(n)), ("eta", rng.random(n)), ("phi", rng.random(n))):
        constants = constants.append_column(name, [values])
    edges = np.arange(200.0)
    counts = rng.integers(10**9, size=(n, len(edges)))
    large = Result(constants, small.manifest, edges, {"before": counts, "after": counts})
    assert 4e6 < len(render(large, "large", np.zeros(0, int)).html.encode()) < 7e6


def test_trends_hold_each_window_and_the_size_of_the_step(watched, tmp_path):
    assert ofcal("report", watched, "-o", tmp_path / "page.html") == 0
    trends = page_data(tmp_path / "page.html")["trends"]
    assert trends["rows"] == [6000] * 4
    assert trends["drifted"] == [None, 0, 1, 0]
    (cell,) = trends["cells"]
    # The amplitude scale is kept, which takes a₁·g₁ = 15% of the step away.
    assert np.diff(cell["heights"]) == pytest.approx([0, 0.0085, 0], abs=6e-4)


def test_a_watch_folder_tells_of_lost_rows_and_of_having_no_window(watched, tmp_path, capsys):
    folder = shutil.copytree(watched, tmp_path / "windows")
    status = json.loads((folder / "watch.json").read_text())
    status["counts"]["too_late"], status["passed_over"] = 1234, {"<b>.parquet": "truncated"}
    (folder / "watch.json").write_text(json.dumps(status))
    assert ofcal("report", folder) == 0
    assert "too late for their window: 1,234 rows" in (folder / "report.html").read_text()
    assert "&lt;b&gt;.parquet: truncated" in (folder / "report.html").read_text()
    for window in folder.glob("2023*"):
        shutil.rmtree(window)
    assert ofcal("report", folder, "--overwrite") == 2
    assert "no window yet" in capsys.readouterr().err
