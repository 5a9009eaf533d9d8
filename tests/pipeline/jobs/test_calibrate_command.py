import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from support import Simulated, calibrate, column, table_of

from ofcal.schemas.versions import FORMAT_VERSION
from ofcal.transforms.bundle import event_cache, worker
from ofcal.transforms.bundle.event_cache import EventCache

JOB = "calibrate e.parquet --conditions c.parquet -o out"


def constants(folder="out"):
    return pq.read_table(f"{folder}/constants.parquet")


def manifest(folder="out"):
    return json.loads(next(Path(folder).glob("*manifest.json")).read_text())


def test_from_simulation_through_noise_to_constants_that_serve_again(ofcal, tmp_path):
    ofcal("simulate -o s --cells 5 --gains 2 --events 3000 --noise-events 4000 --spectrum gaussian")
    shapes = pq.read_table("s/conditions.parquet").drop_columns(
        ["sigma", "autocorrelation", "pedestal"]
    )
    pq.write_table(shapes, "shapes.parquet")
    ofcal("noise s/noise --conditions shapes.parquet -o c.parquet")
    printed = ofcal("calibrate s/events --conditions c.parquet -o out")
    assert "Corrected 10 of 10 cells" in printed
    assert "Results are in out" in printed
    before, after = map(float, re.search(r"Q²: (.*) before, (.*) after", printed).groups())
    assert before > 5
    assert after == pytest.approx(2.366, abs=0.1)  # A χ² of three degrees of freedom.
    assert "warning" not in printed

    table, truth = constants(), column(pq.read_table("s/truth.parquet"), "shape")
    assert table.select(["cell_id", "gain", "eta"]).equals(
        shapes.select(["cell_id", "gain", "eta"])
    )
    learned = column(table, "shape")
    assert_allclose(learned / learned[:, 2:3], truth / truth[:, 2:3], atol=6e-4)
    assert_allclose(column(table, "q2_mean_after"), 3, atol=0.2)
    histograms = pq.read_table("out/q2_histograms.parquet")
    edges = json.loads(histograms.schema.metadata[b"ofcal.q2_edges"])
    assert column(histograms, "after").shape == (10, len(edges))
    assert (edges[0], edges[-1]) == (0, 1e6)
    assert table.schema.metadata[b"ofcal.format_version"] == str(FORMAT_VERSION).encode()
    record = manifest()
    assert record["counts"].pop("rows_read") == sum(record["counts"].values()) == 30_000
    assert (record["options"]["fit"], record["format_version"]) == ("time", FORMAT_VERSION)
    assert str(tmp_path) not in json.dumps(record)

    ofcal("calibrate s/events --conditions out/constants.parquet -o again")
    assert abs(column(constants("again"), "psi")).max() < 1e-6
    assert constants("again").column_names == table.column_names


def test_the_same_seed_gives_the_same_files(ofcal):
    for folder, seed in (("a", 1), ("b", 1), ("c", 2)):
        ofcal(f"simulate -o {folder} --cells 2 --events 50 --seed {seed} --n-samples 7")
    a, b, c = (Path(folder, "events/part-00000.parquet").read_bytes() for folder in "abc")
    assert a == b != c


def test_workers_files_and_the_spill_change_nothing(ofcal, sim, monkeypatch):
    Path("parts").mkdir()
    for number, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(6000), 7)):
        kind = pa.list_(pa.float32() if number % 2 else pa.uint16())
        part = sim.events.take(rows).cast(pa.schema({"cell_id": pa.int8(), "samples": kind}))
        pq.write_table(part, f"parts/{number}.parquet", row_group_size=300)
    reads, read_range = [], worker.read_range
    monkeypatch.setattr(worker, "read_range", lambda *a: reads.append(a) or read_range(*a))
    ofcal(f"{JOB} --workers 1")
    assert len(reads) == 1 < manifest()["passes"]
    ofcal("calibrate parts --conditions c.parquet -o split --workers 3")
    monkeypatch.setattr(event_cache, "EventCache", lambda: EventCache(room=10_000))
    ofcal("calibrate parts --conditions c.parquet -o reread --workers 2")
    assert len(reads) == 1 + 7 + 7 * manifest()["passes"]
    for other in ("split", "reread"):
        assert manifest(other)["counts"] == manifest()["counts"]
        assert pq.read_table(f"{other}/q2_histograms.parquet") == pq.read_table(
            "out/q2_histograms.parquet"
        )
        for name in ("shape", "psi_error", "ofc_a", "ofc_b"):
            assert_allclose(column(constants(other), name), column(constants(), name), rtol=1e-10)


def test_the_last_passes_of_one_cell_do_not_read_the_input(ofcal, monkeypatch):
    """The only outlier of cell 0 is not drawn, so that cell needs one pass more than the others."""
    sim, clean = Simulated(40, 1500, pileup=0.1), Simulated(40, 1500)
    samples = np.where(sim.cell[:, None] == 0, clean.samples, sim.samples)
    samples[0, 3] += 60
    pq.write_table(table_of(cell_id=sim.cell, samples=samples), "e.parquet")
    pq.write_table(sim.conditions(), "c.parquet")
    reads, read_range, asked = [], worker.read_range, []
    monkeypatch.setattr(worker, "read_range", lambda *a: reads.append(a) or read_range(*a))
    monkeypatch.setattr(event_cache, "EventCache", lambda: EventCache(room=200_000))
    ofcal(JOB)
    expected = calibrate(pq.read_table("e.parquet"), sim.conditions(), passes=asked)
    assert len(reads) == 3 < len(asked)
    assert manifest()["counts"] == expected.counts
    assert_allclose(column(constants(), "shape"), column(expected, "shape"), rtol=1e-10)


def test_a_row_without_an_id_serves_the_rest_and_unseen_cells_stay(ofcal, sim):
    ids = np.array([2**64 - 1, 2**53 + 1, 2**53, 3], np.uint64)
    pq.write_table(table_of(cell_id=ids[sim.cell], samples=sim.samples), "e.parquet")
    given = sim.conditions(
        cell_id=pa.array([2**64 - 1, None, 2**53, 99], pa.uint64()), bad=[False, False, True, False]
    )
    pq.write_table(given, "c.parquet")
    ofcal(f"{JOB} --fit pedestal")
    rows = constants().select(["cell_id", "status", "n_events"]).to_pylist()
    assert [tuple(row.values()) for row in rows] == [
        (3, "ok", 1500),
        (99, "too_few_events", 0),
        (2**53, "bad_channel", 1500),
        (2**53 + 1, "ok", 1500),
        (2**64 - 1, "ok", 1500),
    ]
    assert "ofc_c" in constants().column_names
    assert "ofc_b" not in constants().column_names


def test_conditions_keyed_more_finely_than_the_events(ofcal, sim):
    pq.write_table(sim.conditions(gain=[1] * 4), "c.parquet")
    ofcal(JOB)
    assert column(constants(), "gain").tolist() == [1] * 4
    pq.write_table(sim.conditions(cell_id=[0, 0, 1, 1], gain=[0, 1] * 2), "c.parquet")
    assert "several values of gain for cell 0" in ofcal(f"{JOB} --overwrite", 2)


def test_bad_rows_are_counted_and_touch_no_other_cell(ofcal, sim):
    ofcal("calibrate e.parquet --conditions c.parquet -o clean")
    samples = [None, [1.0, None, 1, 1, 1], [1, np.inf, 1, 1, 1], [1, 2], [1] * 5]
    pq.write_table(pa.table({"cell_id": [0, 0, 1, 1, None], "samples": samples}), "bad.parquet")
    assert "5 of 6,005 rows were unusable" in ofcal(f"{JOB} bad.parquet")
    counts = manifest()["counts"]
    assert [counts[n] for n in ("no_key", "null_samples", "not_finite", "wrong_length")] == [
        1,
        2,
        1,
        1,
    ]
    assert counts.pop("rows_read") == sum(counts.values())
    assert column(constants(), "n_events").tolist() == [1502, 1502, 1500, 1500]
    assert_allclose(column(constants(), "shape"), column(constants("clean"), "shape"), rtol=1e-12)
    assert "MOST ROWS" in ofcal("calibrate bad.parquet --conditions c.parquet -o none", 3)
    assert "no usable row" in ofcal("noise bad.parquet -o noise.parquet", 2)


@pytest.mark.parametrize("command", ["calibrate", "reconstruct"])
def test_a_file_that_breaks_off_counts_not_at_all(ofcal, sim, command):
    pq.write_table(Simulated(4, 150_000).events, "late.parquet", row_group_size=300_000)
    content = bytearray(Path("late.parquet").read_bytes())
    at = pq.ParquetFile("late.parquet").metadata.row_group(1).column(1).data_page_offset
    content[at : at + 50] = b"\xff" * 50
    Path("late.parquet").write_bytes(content)
    Path("cut.parquet").write_bytes(content[:1000])
    job = f"{command} e.parquet late.parquet --conditions c.parquet -o out"
    assert "late.parquet" in ofcal(job, 2)
    assert not list(Path().glob("out*")) + list(Path().glob(".ofcal*"))
    assert ofcal(f"{job} cut.parquet --skip-bad-files").count("Skipped") == 2
    assert manifest()["counts"]["rows_read"] == 6000
    assert set(manifest()["inputs"]["skipped"]) == {"late.parquet", "cut.parquet"}
    assert [entry["path"] for entry in manifest()["inputs"]["events"]] == ["e.parquet"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--threshold -1", "--threshold must be 0 or more"),
        ("--threshold nan", "--threshold must be"),
        ("--fit phase", "--fit must be one of"),
        ("--estimator median", "--estimator must be"),
        ("--lambda -1", "--lambda must be"),
        ("--efficiency 99.9", "such as 0.999"),
        ("--q2-edges 1,2", "rise from 0"),
        ("--q2-edges 0,x", "not a list of numbers"),
        ("--q2-edges " + ",".join(map(str, range(5000))), "more than 4096"),
        ("--fit amplitude --keep-time", "needs a time fit"),
        ("--samples 0:3 --fit time,pedestal", "no degree of freedom"),
        ("--column derivative= --fit time", "needs the derivative"),
        ("--workers 0", "at least 1"),
        ("missing.parquet", "missing.parquet"),
        ("--conditions missing.csv", "missing.csv"),
        ("-- --no_such_option", "no_such_option"),
    ],
    ids=lambda text: text[:30],
)
def test_bad_usage_writes_nothing(ofcal, sim, options, words):
    assert words in ofcal(f"{JOB} {options}", 2)
    assert sorted(path.name for path in Path().iterdir()) == ["c.parquet", "e.parquet"]


def test_nothing_is_replaced_without_being_asked(ofcal, sim):
    ofcal(JOB)
    assert "--overwrite" in ofcal(f"{JOB} --threshold 3", 2)
    assert manifest()["options"]["threshold"] == 5
    ofcal(f"{JOB} --threshold 3 --overwrite")
    assert manifest()["options"]["threshold"] == 3


def test_no_cell_corrected_says_why(ofcal, sim):
    assert "--min-events is 5000" in ofcal(f"{JOB} --min-events 5000", 3)
    assert np.array_equal(column(constants(), "shape"), sim.detector.predicted_shape)
    assert_allclose(*(column(constants(), f"q2_mean_{when}") for when in ("after", "before")))
    pq.write_table(sim.conditions(cell_id=sim.ids + 100), "c.parquet")
    assert "the events have cell 0, the conditions start with cell 100" in ofcal(
        f"{JOB} --overwrite", 3
    )
    pq.write_table(sim.events[:0], "e.parquet")
    assert "hold no events" in ofcal(f"{JOB} --overwrite", 3)


def test_a_configuration_gives_defaults_and_flags_win(ofcal, sim):
    pq.write_table(sim.events.rename_columns(["chan", "samples"]), "e.parquet")
    text = 'conditions = "c.parquet"\nthreshold = 3\nmin-events = 7\nlambda = 0.5\ncells = 5\n'
    Path("o.toml").write_text(
        text + 'fit = "pedestal, time"\n[column]\ncell_id = "chan"\n', "utf-16"
    )
    ofcal("calibrate e.parquet -o out --config o.toml --threshold 4")
    options = manifest()["options"]
    assert [options[n] for n in ("threshold", "min_events", "lambda", "fit")] == [
        4,
        7,
        0.5,
        "time,pedestal",
    ]
    Path("o.toml").write_text("treshold = 3")
    assert "Did you mean threshold" in ofcal(f"{JOB} --config o.toml", 2)


def test_chosen_edges_change_only_the_histograms(ofcal, sim):
    ofcal("calibrate e.parquet --conditions c.parquet -o usual")
    ofcal(f"{JOB} --q2-edges 0,3,25")
    usual, chosen = (pq.read_table(f"{f}/q2_histograms.parquet") for f in ("usual", "out"))
    edges = json.loads(usual.schema.metadata[b"ofcal.q2_edges"])
    merged = np.add.reduceat(column(usual, "after"), [0, edges.index(3), edges.index(25)], axis=1)
    assert np.array_equal(column(chosen, "after"), merged)
    assert_allclose(column(constants(), "shape"), column(constants("usual"), "shape"), rtol=1e-12)


def python(code, *words, **options):
    return subprocess.run([sys.executable, "-P", "-c", code, *words], text=True, **options)


def test_help_imports_nothing_heavy():
    code = (
        "import sys; from ofcal.pipeline.cli import run; run(['--help']); run(['calibrate', '-h']);"
        "print({'numpy', 'pyarrow', 'numba', 'apache_beam'} & set(sys.modules))"
    )
    assert python(code, capture_output=True).stdout.endswith("set()\n")


def test_a_terminal_gets_a_bar_and_no_socket_is_opened(sim, tmp_path):
    code = (
        "import sys, grpc; from ofcal.pipeline.cli import main\n"
        "def refuse(event, _):\n"
        "    assert event not in ('socket.connect', 'socket.getaddrinfo', 'subprocess.Popen')\n"
        "grpc.server = grpc.insecure_channel = None; sys.addaudithook(refuse); main()"
    )
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-P", "-c", code, *JOB.split()],
        cwd=tmp_path,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
    ) as job:
        os.close(theirs)
        shown = b""
        try:
            while more := os.read(ours, 1 << 16):
                shown += more
        except OSError:  # Linux's way of saying that the other end is closed.
            os.close(ours)
    assert job.returncode == 0, shown
    assert b"Pass 1" in shown
    assert b"WARNING" not in shown


def test_ctrl_c_leaves_nothing(ofcal, sim, monkeypatch):
    monkeypatch.setattr(worker, "read_range", lambda *_: signal.raise_signal(signal.SIGINT))
    # A shell starts a background job with this signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        ofcal(f"{JOB} --workers 1", 130)
    finally:
        signal.signal(signal.SIGINT, before)
    assert sorted(path.name for path in Path().iterdir()) == ["c.parquet", "e.parquet"]
