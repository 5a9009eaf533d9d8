"""``ofcal calibrate --state``."""

import json
import os
import resource
import shutil
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support import Simulated, column, rms, run
from support.streaming import assert_same_result, constants, counts, histograms

from ofcal.filtering import Settings
from ofcal.filtering.sums.cell_sums import CellSums
from ofcal.pipeline.state import new_files, positions
from ofcal.pipeline.state.folder import State, open_state
from ofcal.schemas import conditions_from_table
from ofcal.schemas.storage import publish
from ofcal.transforms.procedures.calibration import calibration

#: What depends on Q² after the correction, which each run takes under its own constants.
AFTER = ("after", "q2_mean_after", "chi2_restored", "q2_cut", "q2_tail", "suggested_model")


def in_turn(simulated, sizes, conditions=None, **settings):
    """Calibrate the events in consecutive shares, and return the last result."""
    table = simulated.conditions() if conditions is None else conditions
    known = conditions_from_table(table, need_shape=not settings.get("flat")).with_length(5)
    events, state, start = simulated.events, CellSums(), 0
    for size in sizes:
        share = [events.slice(start, size)] if size else []
        result = run(calibration(known, Settings(**settings), state), share, 5)
        state, start = result.state, start + size
    assert start == len(events)
    return result


def test_runs_in_turn_equal_one_run_over_all_files(site):
    spoilt = site.table(40).to_pydict()
    spoilt["samples"][:2], spoilt["cell_id"][2] = [None, [1, 2]], None
    arrivals = [
        lambda: site.write("a", 30, cells=[1, 2]),
        lambda: (site.write("b", 200, pileup=0.05), site.write("c", 90, cells=[0, 77])),
        lambda: pq.write_table(pa.table(spoilt), site.inbox / "d.parquet"),
        lambda: site.write("e", 50, cells=[3], empty=1),
    ]
    statuses = []
    for arrive in arrivals:
        arrive()
        statuses.append(site.calibrate("--refine", "0"))
    assert statuses == [3, 0, 0, 0]
    assert_same_result(site.out, site.at_once("--refine", "0"), AFTER)
    assert counts(site.out)["no_conditions"] == 90 and counts(site.out)["no_key"] == 1
    for name in ("before", "after"):
        totals = column(histograms(site.out), name).sum(axis=1)
        assert totals.tolist() == constants(site.out)["n_selected"].to_pylist()


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"estimator": "mean"},
        {"fit": "time,pedestal", "keep_time": True},
        {"fit": "amplitude", "lam": 0.1, "saturation": 3500},
        {"flat": True, "fit": "amplitude"},
        {"flat": True, "fit": "time"},
    ],
    ids=str,
)
def test_any_split_gives_the_same_constants(settings):
    simulated = Simulated(6, 600, spread=0.005, jitter=1, empty=0.1, pileup=0.02)
    conditions = simulated.conditions(group=["a"] * 6, bad=np.arange(6) == 4)
    whole = in_turn(simulated, [3600], conditions, refine=0, **settings)
    rng = np.random.default_rng(1)
    for cuts in ([1, 1, 2, 9], rng.integers(3600, size=8), [3599, 3600]):
        sizes = np.diff([0, *sorted(cuts), 3600])
        result = in_turn(simulated, sizes, conditions, refine=0, **settings)
        assert result.counts == whole.counts
        assert result.histograms["before"].equals(whole.histograms["before"])
        for name in ("status", "n_events", "n_selected", "n_used"):
            assert result.constants[name].equals(whole.constants[name])
        for name in ("shape", "derivative", "psi", "psi_error", "ofc_a", "q2_mean_before"):
            expected = column(whole, name)
            np.testing.assert_allclose(column(result, name), expected, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("each", [500, 50, 5])
@pytest.mark.parametrize("flat", [False, True])
def test_rejection_across_runs_is_about_as_good_as_in_one(each, flat):
    simulated = Simulated(30, {500: 1000, 50: 500, 5: 150}[each], spread=0.005, pileup=0.05)
    rows, settings = len(simulated.cell), {"flat": flat, "fit": "amplitude"}
    whole = in_turn(simulated, [rows], **settings)
    result = in_turn(simulated, [30 * each] * (rows // 30 // each), **settings)

    def error(found):
        shape, truth = column(found, "shape"), simulated.detector.shape
        return rms(shape * (np.vecdot(shape, truth) / np.vecdot(shape, shape))[:, None] - truth)

    assert error(result) < 1.5 * error(whole)
    assert result.counts["used"] > 0.95 * whole.counts["used"]
    assert sum(result.counts.values()) == 2 * rows


def test_small_runs_full_of_outliers_do_not_spoil_an_established_shape():
    simulated = Simulated(60, 500, spread=0.005, spectrum="exponential", pileup=0.2)
    result = in_turn(simulated, [60 * 300] + [60 * 10] * 20)
    assert abs(simulated.shape_errors(result)).max() < 5e-3


@pytest.mark.parametrize("settings", [{}, {"flat": True}], ids=str)
def test_the_state_alone_gives_the_same_result_again(settings):
    simulated = Simulated(5, 400, spread=0.005, jitter=1, pileup=0.05)
    last, again = (in_turn(simulated, s, **settings) for s in ([900, 1100], [900, 1100, 0]))
    assert again.constants.equals(last.constants) and again.histograms.equals(last.histograms)
    assert again.counts == last.counts


@pytest.mark.parametrize("cells", [0, 3])
def test_any_arrays_survive_storage(tmp_path, cells):
    arrays = {
        "narrow": np.full((cells, 4), 2**32 - 1, np.uint32),
        "wide": np.full(cells, 2**40),
        "cube": np.full((cells, 2, 3), np.nan, np.float32),
        "hollow": np.zeros((cells, 0)),
    }
    sums = CellSums(np.arange(cells) - 1, np.arange(cells), arrays, Counter(rows_read=2**60))
    with open_state(str(tmp_path), "calibrate") as state:
        read = state.read_sums(state.write_sums(sums))
    assert read.tally == sums.tally and read.cell.tolist() == sums.cell.tolist()
    for name, array in arrays.items():
        np.testing.assert_array_equal(read.arrays[name], array, strict=True)


def test_counted_files_are_not_read_again(site, capsys, monkeypatch):
    assert site.calibrate() == 0 and not site.out.exists()
    monkeypatch.setattr(positions, "_SEGMENT", 2)
    first, _ = site.write("a"), site.write("b")
    assert site.calibrate() == 0
    manifest = site.json("manifest.json")
    monkeypatch.setattr(new_files, "look_at", None)
    capsys.readouterr()
    assert site.calibrate() == 0
    assert "Nothing new" in capsys.readouterr().out and site.json("manifest.json") == manifest
    monkeypatch.undo()
    first.unlink()
    site.write("c")
    assert site.calibrate() == 0
    assert counts(site.out)["rows_read"] == 1800
    assert len(site.json("manifest.json")["inputs"]["events"]) == 3


def test_a_start_with_few_pulses_gets_a_warning(site, capsys):
    site.write("a", 10)
    assert site.calibrate() == 3
    assert "starts with 10 pulses" in capsys.readouterr().err


def test_copies_and_new_names_count_once(site, capsys):
    first = site.write("a")
    shutil.copy(first, site.inbox / "twin.parquet")
    assert site.calibrate() == 0
    first.rename(site.inbox / "renamed.parquet")
    os.utime(site.inbox / "twin.parquet", (1, 1))
    capsys.readouterr()
    assert site.calibrate() == 0
    said = capsys.readouterr()
    assert "Nothing new" in said.out and "renamed.parquet has the same content" in said.err
    assert counts(site.out)["rows_read"] == 600


def test_a_changed_file_is_refused_or_passed_over(site, capsys):
    site.write("a")
    site.calibrate()
    site.write("a"), site.write("b")
    assert site.calibrate() == 2
    assert "a.parquet: it has changed since it was counted" in capsys.readouterr().err
    assert site.calibrate("--skip-bad-files") == 0
    assert counts(site.out)["rows_read"] == 1200


def test_an_unfinished_file_counts_once_it_is_whole(site):
    site.write("a")
    whole = site.write("b").read_bytes()
    (site.inbox / "b.parquet").write_bytes(whole[:-100])
    last = site.write("c").read_bytes()
    (site.inbox / "c.parquet").write_bytes(b"")
    assert site.calibrate() == 2 and not site.out.exists()
    assert site.calibrate("--skip-bad-files") == 0 and counts(site.out)["rows_read"] == 600
    (site.inbox / "b.parquet").write_bytes(whole)
    (site.inbox / "c.parquet").write_bytes(last)
    assert site.calibrate() == 0 and counts(site.out)["rows_read"] == 1800


def test_conditions_and_options_are_known_by_content(site, capsys):
    site.write("a")
    site.calibrate()
    table = site.simulated.conditions()
    site.conditions = site.root / "other.json"
    site.conditions.write_text(json.dumps(table.to_pylist()[::-1]))
    assert site.calibrate("--fit", "time", "--workers", "1") == 0
    capsys.readouterr()
    assert site.calibrate("--threshold", "3") == 2
    assert "--threshold was 5.0 and is now 3.0" in capsys.readouterr().err
    site.conditions.write_text(json.dumps([row | {"sigma": 4} for row in table.to_pylist()]))
    assert site.calibrate() == 2
    assert "other.json: the conditions differ" in capsys.readouterr().err


def test_files_with_another_key_are_refused(site, capsys):
    site.write("a")
    site.calibrate()
    pq.write_table(site.table().append_column("gain", [[1] * 600]), site.inbox / "b.parquet")
    assert site.calibrate() == 2
    assert "b.parquet: it is keyed by cell_id, gain" in capsys.readouterr().err


def test_a_second_job_is_refused_while_the_first_runs(site, capsys):
    site.write("a")
    with open_state(str(site.state), "calibrate"):
        assert site.calibrate() == 1
    assert "locked by another ofcal job" in capsys.readouterr().err
    assert site.calibrate() == 0


def test_only_its_own_result_is_replaced_unasked(site):
    site.write("a")
    site.out = site.at_once()
    assert site.calibrate() == 2
    assert site.calibrate("--overwrite") == 0


@pytest.mark.parametrize("step", [(State, "commit"), (publish, "_seal")], ids=["commit", "publish"])
def test_a_job_that_dies_at_either_step_costs_nothing(site, monkeypatch, step):
    def die(*_):
        raise KeyboardInterrupt

    site.write("a")
    site.calibrate()
    site.write("b")
    with monkeypatch.context() as patch:
        patch.setattr(*step, die)
        assert site.calibrate() == 130
    assert len(list(site.state.iterdir())) == 3
    assert counts(site.out)["rows_read"] == 600
    assert site.calibrate() == 0
    assert counts(site.out)["rows_read"] == 1200


def test_a_failed_write_leaves_state_and_result_as_they_were(site, capsys):
    site.write("a")
    site.calibrate()
    site.write("b")
    before = {path: path.read_bytes() for path in (*site.state.iterdir(), *site.out.iterdir())}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        status = site.calibrate()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1 and "Free some space" in capsys.readouterr().err
    assert before == {p: p.read_bytes() for p in (*site.state.iterdir(), *site.out.iterdir())}
    assert site.calibrate() == 0 and counts(site.out)["rows_read"] == 1200


@pytest.mark.parametrize(
    ("name", "spoil", "words"),
    [
        ("state.json", lambda data: data[:50], "missing or damaged"),
        ("state.json", lambda data: data.replace(b'version": ', b'version": 9'), "newer ofcal"),
        ("state.json", lambda data: data.replace(b'"calibrate"', b'"watch"'), "of ofcal watch"),
        ("sums-*", lambda data: data[:200] + bytes(900) + data[1100:], "missing or damaged"),
    ],
)
def test_an_unusable_state_is_refused(site, capsys, name, spoil, words):
    site.write("a")
    site.calibrate("--refine", "0")
    site.write("b")
    (path,) = site.state.glob(name)
    path.write_bytes(spoil(path.read_bytes()))
    assert site.calibrate("--refine", "0") == 2
    assert words in capsys.readouterr().err


def test_unsuitable_folders_are_refused(site, capsys):
    site.write("a")
    for state, words in [
        (site.inbox, "no part of a state"),
        (site.conditions, "is a file"),
        (site.out / "state", "neither inside the other"),
    ]:
        site.state = state
        assert site.calibrate() == 2
        assert words in capsys.readouterr().err
    site.state, site.inbox = site.root / "state", site.root / "misspelt"
    assert site.calibrate() == 2


def test_state_and_output_may_lie_among_the_events(site):
    site.state, site.out = site.inbox / "state", site.inbox / "out"
    for name in "ab":
        site.write(name)
        assert site.calibrate() == 0
    assert counts(site.out)["rows_read"] == 1200
