"""Publishing, the gate, the history and the way back, on both databases."""

import hashlib
import itertools
import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import sqlalchemy as sa
from support import column
from support.store import PASSWORD, write_result

from ofcal.pipeline.gate import Earlier, through_gate
from ofcal.pipeline.jobs.store import history, revert
from ofcal.pipeline.publishing import Decision, Target, publish
from ofcal.schemas import InputError, OfcalError, read_conditions
from ofcal.schemas.results.gate import as_offered
from ofcal.schemas.store import history as history_module
from ofcal.schemas.store import tables
from ofcal.schemas.store.address import shown
from ofcal.schemas.store.database import connect


def entries(store):
    return json.loads("\n".join(history(store, as_json=True).lines))


def fill(store, results, *runs):
    for run in runs:
        publish(results[run], Target(store))


def measured_in(results, store, **choice):
    """The run whose result gave each cell the shape that is in force."""
    shapes = {
        run: column(pq.read_table(f"{folder}/constants.parquet"), "shape")
        for run, folder in results.items()
    }
    return [
        next(run for run in shapes if np.array_equal(shapes[run][cell], shape))
        for cell, shape in enumerate(read_conditions(store, **choice).shape)
    ]


def test_constants_hold_until_later_ones_take_over(ofcal, store, results):
    ofcal(f"publish {results[2]} --to {store} --from-run 20")
    printed = ofcal(f"publish {results[1]} --to {store} --from-run 10 --note first")
    assert "version 2" in printed and "runs 10 to 19" in printed
    for run, expected in {10: 1, 19: 1, 20: 2, 10**12: 2}.items():
        assert measured_in(results, store, run=run) == [expected] * 3
        assert read_conditions(store, run=run).warnings == []
    assert measured_in(results, store) == measured_in(results, store, run=10, as_of=1) == [2] * 3
    assert "is used for run 9" in read_conditions(store, run=9).warnings[0]

    found = json.loads(ofcal(f"history {store} --json"))
    assert [(e["version"], e["from_run"]) for e in found] == [(1, 20), (2, 10)]
    assert found[1]["in_force"]["until_run"] == 20
    stored = Path(results[1], "constants.parquet").read_bytes()
    assert found[1]["result"]["sha256"] == hashlib.sha256(stored).hexdigest()
    text = ofcal(f"history {store}")
    assert "in force for run 20 onwards" in text and "Note: first" in text


def test_validity_by_time_and_one_axis_for_a_store(ofcal, store, results):
    ofcal(f"publish {results[1]} --to {store} --from-time 2024-05-01")
    ofcal(f"publish {results[2]} --to {store} --from-time 2024-05-02T02:00:00+02:00")
    assert measured_in(results, store, time="2024-05-01T23:59:59.999999Z") == [1] * 3
    assert measured_in(results, store, time="2024-05-02T00:00") == [2] * 3
    assert "Give --from-time" in ofcal(f"publish {results[6]} --to {store}", 2)
    assert "not a time" in ofcal(f"publish {results[6]} --to {store} --from-time monday", 2)
    with pytest.raises(InputError, match="holds constants by time"):
        read_conditions(store, run=3)
    assert len(entries(store)) == 2


def test_cells_that_fail_the_gate_keep_their_last_good_constants(store, results):
    fill(store, results, 1, 2, 3, 4, 5, 6)
    expected = {3: [2, 2, 2], 4: [4, 2, 4], 5: [5, 5, 4], 6: [6, 6, 6]}
    assert {run: measured_in(results, store, run=run) for run in expected} == expected
    assert read_conditions(store, run=3).column("status").to_pylist() == ["ok"] * 3

    gates = [entry["gate"] for entry in entries(store)]
    assert [gate["kept"] for gate in gates] == [
        *({}, {}, {"too_few_events": 3}, {"too_few_events": 1}, {"in_doubt": 1}, {})
    ]
    assert [(c["cell_id"], c["kept_from"]) for c in gates[3]["cells"]] == [(1, "version 2")]
    assert "cell 2 (in_doubt: far_from_prediction" in "\n".join(history(store).lines)


def test_a_person_overrules_the_gate_either_way(ofcal, store, results):
    fill(store, results, 1, 5)
    ofcal(f"publish {results[5]} --to {store} --accept 2")
    assert measured_in(results, store) == [5, 5, 5]
    ofcal(f"publish {results[6]} --to {store} --hold 0,0x2")
    assert measured_in(results, store) == [5, 6, 5]
    assert "Accepted by a person: 2" in ofcal(f"history {store}")
    assert "no cell with this id" in ofcal(f"publish {results[6]} --to {store} --hold 9", 2)


def test_a_revert_reaches_the_cells_that_later_versions_carried(ofcal, store, results):
    fill(store, results, 1, 2, 3, 4, 6)
    before = entries(store)
    assert "version 3 and 1 more" in ofcal(f"revert {store} 2")
    expected = {2: [1, 1, 1], 3: [1, 1, 1], 4: [4, 1, 4], 6: [6, 6, 6]}
    assert {run: measured_in(results, store, run=run) for run in expected} == expected
    assert measured_in(results, store, run=4, as_of=5) == [4, 2, 4]
    after = entries(store)
    assert [e["sha256"] for e in after[:5]] == [e["sha256"] for e in before]
    assert (after[1]["withdrawn_by"], after[5]["reverts"]) == (6, 2)

    assert "revert 6" in ofcal(f"revert {store} 2", 2)
    assert "no version 9" in ofcal(f"revert {store} 9", 2)
    ofcal(f"revert {store} 6")
    assert [e["in_force"] for e in entries(store)[:5]] == [e["in_force"] for e in before]


def test_a_withdrawn_version_is_neither_named_as_kept_nor_the_reference(store, results):
    fill(store, results, 1, 2, 3)
    revert(store, 2)
    text = "\n".join(history(store).lines)
    assert "kept version 1" in text and "kept version 2" not in text
    assert publish(results[6], Target(store)).warnings == []


def test_a_window_that_was_gated_alone_is_gated_again_and_can_be_overruled(
    store, results, tmp_path
):
    first, doubted = (pq.read_table(f"{results[run]}/constants.parquet") for run in (2, 5))
    fill(store, results, 1)
    for name, earlier in {"alone": None, "second": Earlier("run-2", first)}.items():
        window, gated = shutil.copytree(results[5], tmp_path / name), through_gate(doubted, earlier)
        pq.write_table(gated.constants, window / "constants.parquet")
        pq.write_table(gated.set_aside, window / "set_aside.parquet")
        publish(str(window), Target(store))
        assert measured_in(results, store) == [5, 5, 1]
        assert entries(store)[-1]["gate"]["kept"] == {"in_doubt": 1}
    publish(str(window), Target(store), Decision(accept=["2"]))
    assert measured_in(results, store) == [5, 5, 5]


def test_the_order_of_publishing_and_reverting_does_not_matter(store, results):
    """What is in force must be what a plain walk through the standing runs gives."""
    good = {1: [0, 1, 2], 2: [0, 1, 2], 3: [], 4: [0, 2], 5: [0, 1], 6: [0, 1, 2]}
    rng, standing = np.random.default_rng(3), {}
    fill(store, results, 1)
    for version in range(2, 16):
        if standing and rng.random() < 0.35:
            revert(store, gone := int(rng.choice(list(standing))))
            del standing[gone]
        else:
            start, run = (int(value) for value in rng.integers(2, 7, 2))
            publish(results[run], Target(store, start), Decision(hold=()))
            if len(entries(store)) < version:  # It was a repeat, so make it another way.
                publish(results[1], Target(store, 100 + version))
            else:
                standing[version] = start, run
        moment, expected = int(rng.integers(2, 7)), [1, 1, 1]
        for start, _, run in sorted((s, v, r) for v, (s, r) in standing.items()):
            for cell in good[run] if start <= moment else ():
                expected[cell] = run
        assert measured_in(results, store, run=moment) == expected


def test_a_job_that_repeats_itself_adds_nothing_and_undoes_no_revert(store, results):
    fill(store, results, 1, 2, 2)
    revert(store, 2)
    assert "withdrawn" in publish(results[2], Target(store)).lines[0]
    assert measured_in(results, store) == [1] * 3
    publish(results[2], Target(store), Decision())
    assert (len(entries(store)), measured_in(results, store)) == (4, [2] * 3)


def test_with_everything_withdrawn_there_are_no_constants(ofcal, store, results):
    fill(store, results, 1)
    assert "No constants are now valid for run 1" in ofcal(f"revert {store} 1")
    assert "all are withdrawn" in ofcal(f"ofc --conditions {store} -o o.parquet", 2)


def test_a_step_is_listed_once_across_an_aborted_run_and_a_creep_in_time(store, tmp_path):
    for run in range(1, 14):
        widths = [52, 52 + 2 * (run > 4), 52 + 0.008 * run]
        folder = write_result(tmp_path / f"r{run}", run, widths, 30 if run == 4 else 400)
        publish(folder, Target(store))
    listed = [
        (entry["from_run"], cell["cell_id"], cell["since"])
        for entry in entries(store)[1:]
        for cell in entry["drift"]["cells"]
    ]
    assert [one for one in listed if one[1] != 2] == [(5, 1, "last_good")]
    assert {since for _, cell, since in listed if cell == 2} == {"reference"}


def test_constants_for_another_fit_are_not_mixed_with_the_earlier(store, results, tmp_path):
    fill(store, results, 1)
    thin = write_result(tmp_path / "thin", 7, [52] * 3, 30, fit="amplitude")
    publish(thin, Target(store))
    assert measured_in(results, store) == [1] * 3
    other = write_result(tmp_path / "other", 8, [52] * 3, [400, 0, 400], fit="amplitude")
    assert any("in their --fit" in text for text in publish(other, Target(store)).warnings)
    assert read_conditions(store).column("grade").to_pylist() == ["ok", "uncorrected", "ok"]
    revert(store, 1)
    assert read_conditions(store, run=7).column("grade").to_pylist() == ["uncorrected"] * 3


def test_a_thin_cell_keeps_its_shape_but_follows_a_pedestal_that_was_measured(results):
    good, thin = (pq.read_table(f"{results[run]}/constants.parquet") for run in (1, 3))
    thin = thin.set_column(thin.column_names.index("pedestal"), "pedestal", [[1006.0, 990, 990]])
    thin = thin.append_column("pedestal_shift", [[6.0, None, None]])
    now = through_gate(thin, Earlier("run 1", good)).constants
    assert now["pedestal"].to_pylist() == [1006, 1000, 1000]
    assert now["shape"].equals(good["shape"])


def test_the_gate_goes_by_the_whole_key_whatever_types_the_columns_have(results):
    def keyed(run, ids, gains, own):
        table = pq.read_table(f"{results[run]}/constants.parquet").drop_columns("cell_id")
        for name, values in {"cell_id": ids, "gain": np.int32(gains), "own": own}.items():
            table = table.append_column(name, [values])
        return table

    earlier = keyed(1, np.array([7, 7, 8]), [0, 1, 0], ["a", "b", "c"])
    new = keyed(4, np.array([7, 7, 2**63], np.uint64), [0, 1, 0], [1, 2, 3])
    gated = through_gate(new, Earlier("run 1", earlier))
    assert gated.constants["cell_id"].to_pylist() == [7, 7, 2**63, 8]
    assert gated.constants["shape"].to_pylist() == [
        table["shape"][row].as_py()
        for table, row in ((new, 0), (earlier, 1), (new, 2), (earlier, 2))
    ]
    assert as_offered(gated.constants, gated.set_aside)["shape"].equals(new["shape"])


def test_a_cell_that_a_result_lacks_stays(store, results, tmp_path):
    fill(store, results, 1)
    part = write_result(tmp_path / "part", 7, [52, 52])
    assert publish(part, Target(store)).warnings == []
    assert read_conditions(store).column("held_back").to_pylist() == [None, None, "absent"]


@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_releases_are_published(tmp_path, version):
    home = Path(__file__).parents[1] / f"version_{version}"
    folders = [file.parent for file in sorted(home.rglob("constants.parquet"))]
    assert folders
    for number, folder in enumerate(folders):
        publish(str(folder), Target(store := str(tmp_path / f"{number}.db"), 1))
        ours, theirs = read_conditions(store), read_conditions(folder)
        np.testing.assert_array_equal(ours.shape, theirs.shape)
        assert ours.column("made_with_fit") is not None


def test_a_payload_is_stored_once_in_parts_and_checked(store, results, monkeypatch):
    monkeypatch.setattr(history_module, "PART_BYTES", 1000)
    count = sa.select(sa.func.count()).select_from(tables.PAYLOADS)
    publish(results[1], Target(store, 1))
    with connect(store) as connection:
        parts = connection.scalar(count)
    publish(results[1], Target(store, 2))
    with connect(store, write=True) as connection:
        assert connection.scalar(count) == parts > 10
        assert measured_in(results, store) == [1] * 3
        stray = {"sha256": entries(store)[0]["sha256"], "part": 999, "content": b"x"}
        connection.execute(tables.PAYLOADS.insert(), stray)
    with pytest.raises(InputError, match="does not match its hash"):
        read_conditions(store)


def test_the_database_refuses_to_change_the_history(store, results):
    fill(store, results, 1)
    changes = [tables.INTERVALS.delete(), tables.VERSIONS.update().values(start=5)]
    for statement in (*changes, tables.PAYLOADS.delete()):
        with pytest.raises(OfcalError, match="only grows"), connect(store, write=True) as database:
            database.execute(statement)


def test_an_older_schema_is_migrated_whole_or_not_at_all(store, results, monkeypatch):
    def schema():
        with connect(store) as connection:
            return tables.schema_version(connection), sa.inspect(connection).has_table("more")

    def add_table(connection):
        connection.exec_driver_sql("CREATE TABLE more (x INTEGER)")

    def fail(connection):
        connection.exec_driver_sql("no such statement")

    steps = tables.MIGRATIONS
    monkeypatch.setattr(tables, "MIGRATIONS", steps[:1])
    fill(store, results, 1, 4)
    monkeypatch.setattr(tables, "MIGRATIONS", [*steps, add_table, fail])
    with pytest.raises(OfcalError):
        read_conditions(store)
    monkeypatch.setattr(tables, "MIGRATIONS", steps[:1])
    assert schema() == (1, False)
    monkeypatch.setattr(tables, "MIGRATIONS", [*steps, add_table])
    assert measured_in(results, store) == [4, 1, 4]
    assert schema() == (len(steps) + 1, True)
    monkeypatch.setattr(tables, "MIGRATIONS", steps)
    with pytest.raises(InputError, match="Upgrade ofcal"):
        read_conditions(store)


def test_what_is_no_store_is_refused_and_left_alone(ofcal, results):
    Path("notes.txt").write_text("mine")
    with sqlite3.connect("other.db") as other:
        other.execute("CREATE TABLE runs (run)")
    other.close()
    before = {name: Path(name).read_bytes() for name in ("notes.txt", "other.db")}
    for name, command in itertools.product(before, ("history", f"publish {results[1]} --to")):
        assert "store" in ofcal(f"{command} {name}", 2)
    assert {name: Path(name).read_bytes() for name in before} == before
    assert "no such store" in ofcal("history k.db", 2) + ofcal("revert k.db 1", 2)
    assert "local file" in ofcal(f"publish {results[1]} --to s3://bucket/k.db", 2)
    assert not Path("k.db").exists()


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hidden@host/db",
        "postgres://me:hid den@hid/den@host/db",
        "postgresql+psycopg://me:hid?den#@host/db?sslmode=require",
        "postgresql://host/db?user=me&password=hid@den",
    ],
)
def test_a_url_is_shown_without_its_password(url):
    assert shown(url) == "postgresql://host/db"


@pytest.mark.server
def test_no_error_quotes_the_password(database, server, results):
    host = f"127.0.0.1:{server}"
    for url in (
        f"{database}_missing",
        f"postgresql://ofcal:s3cret@{host}/postgres",
        f"postgresql://{host}/postgres?user=ofcal&password=s3cret",
        f"postgresql://ofcal:{PASSWORD}@{host}/postgres",
    ):
        with pytest.raises(OfcalError) as caught:
            publish(results[1], Target(url))
        assert host in str(caught.value)
        assert "s3cret" not in str(caught.value) and "w#rd" not in str(caught.value)


def test_files_are_read_without_importing_sqlalchemy(results):
    program = (
        "import sys; from ofcal.schemas import read_conditions; "
        f"read_conditions({results[1]!r}); sys.exit('sqlalchemy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
