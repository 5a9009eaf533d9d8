"""ofcal's own columns in every format, in joins and under --samples; ATLAS's ntuples; damage."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from support.reading import write

from ofcal.schemas import conditions_from_table, read_conditions
from ofcal.schemas.errors import InputError
from ofcal.schemas.own_columns import OWN, Kind
from ofcal.schemas.results.export import write_csv, write_root
from ofcal.schemas.results.files import list_column, write_table

SHAPE = [0.25, 1.0, 0.5]
BASE = {"cell_id": [1, 2, 3], "shape": [SHAPE] * 3, "sigma": [1.0] * 3}


def save(table, path):
    if path.suffix == ".csv":
        with pa.OSFile(str(path), "w") as sink:
            write_csv(table, sink)
    elif path.suffix == ".root":
        write_root(table, {}, str(path))
    elif path.suffix == ".json":
        path.write_text(json.dumps(table.to_pylist()))
    else:
        write_table(table, str(path))
    return path


def every_column():
    """The middle row has no values, and the numbers need all their digits."""
    rng = np.random.default_rng(1)
    widths = {"record_pulse": 300, "template_terms": 1}

    def value(name, kind, row):
        if kind.is_list:
            ragged = name == "template_knots" and row
            return (rng.normal(size=widths.get(name, 3) + ragged) / 3e7).tolist()
        scalars = {Kind.TEXT: "-1,x", Kind.FLAG: row == 0, Kind.COUNT: 2**40 + row}
        return scalars.get(kind, [3.0, None, rng.normal()][row])

    return {n: [value(n, c.kind, 0), None, value(n, c.kind, 2)] for n, c in OWN.items()}


@pytest.mark.parametrize("suffix", ["parquet", "csv", "json", "root"])
def test_every_own_column_survives_to_the_last_bit(tmp_path, suffix):
    own, mine = every_column(), {"status_1": [4, 5, 6], "TimeOffset": [0.5, 1.5, 2.5]}
    conditions = read_conditions(save(pa.table(BASE | own | mine), tmp_path / f"c.{suffix}"))
    assert {name: conditions.column(name).to_pylist() for name in own | mine} == own | mine
    assert set(conditions.extra.column_names) - set(OWN) == set(mine)
    assert np.isnan(conditions.numbers("template_knots")).sum(axis=1).tolist() == [2, 5, 0]
    assert conditions.warnings == []


def test_what_each_job_hands_on():
    own = {"mean_record": [SHAPE] * 3, "template": [SHAPE] * 3, "psi": [SHAPE] * 3}
    conditions = conditions_from_table(BASE | own | {"eta": [0, 1, 2]})
    assert conditions.extra.column_names == ["mean_record", "eta"]
    assert conditions.handed_on().extra.column_names == ["mean_record", "eta", "template"]
    assert conditions.handed_on(new_noise=True).extra.column_names == ["eta", "template"]


def test_a_users_column_under_the_name_of_a_result_is_kept_apart():
    conditions = conditions_from_table(BASE | {"status": [0, 4, 0], "template": ["a", "b", "c"]})
    kept = {"status_input": [0, 4, 0], "template_input": ["a", "b", "c"]}
    assert (conditions.extra.to_pydict(), conditions.column("status")) == (kept, None)
    with pytest.raises(InputError, match="mean_record_0, mean_record_2 are not one whole"):
        conditions_from_table(BASE | {"mean_record_0": SHAPE, "mean_record_2": SHAPE})


def test_columns_go_with_the_shape_or_noise_that_wins_a_join(tmp_path):
    default = {"shape": [SHAPE], "sigma": [1.0], "mean_record": [[7.0] * 3], "template": [[9.0]]}
    files = [
        write(tmp_path / "default.parquet", **default),
        write(tmp_path / "noise.parquet", cell_id=[1, 2], sigma=[2, 2], mean_record=[None, SHAPE]),
        write(tmp_path / "shape.parquet", cell_id=[3], shape=[SHAPE[::-1]]),
    ]
    for order in (files, files[::-1]):
        conditions = read_conditions(order)
        means = conditions.column("mean_record").to_pylist()
        assert means == [None, SHAPE, [7] * 3, [7] * 3]
        assert conditions.column("template").to_pylist() == [[9], [9], None, [9]]


def test_files_made_for_other_records_do_not_join(tmp_path):
    first = write(tmp_path / "a.parquet", shape=[SHAPE], made_with_samples=["[0:3]"])
    second = write(tmp_path / "b.parquet", sigma=[1], made_with_samples=["[2:5]"])
    with pytest.raises(InputError, match="different values of made_with_samples"):
        read_conditions([first, second])


def test_values_by_sample_are_sliced_with_the_records():
    whole, square = np.arange(6.0), np.arange(36.0).reshape(6, 6)
    columns = {"shape": [whole], "sigma": [1], "mean_record": [whole], "first_shape": [whole]}
    columns |= {"quiet_covariance": [square.ravel()], "random_records": [np.arange(12.0)]}
    conditions = conditions_from_table(columns, samples="1:6:2").with_length(3, 6)
    assert conditions.numbers("mean_record").tolist() == [[1, 3, 5]]
    assert conditions.numbers("random_records").tolist() == [[1, 3, 5, 7, 9, 11]]
    assert np.array_equal(conditions.numbers("quiet_covariance")[0], square[1::2, 1::2].ravel())
    assert conditions.numbers("first_shape").shape == (1, 6)


def test_one_phase_of_an_atlas_ntuple_without_its_undo_rows(tmp_path):
    shapes = {"channelId": [5] * 3, "Phase": [0, 1, 2], "Shape": list(np.eye(3))}
    noise = {"channelId": [5, 5], "corrUndo": [1, 0], "sigma": [9.0, 2.0]}
    files = [write(tmp_path / "s.parquet", **shapes), write(tmp_path / "n.parquet", **noise)]
    conditions = read_conditions(files, phase=1)
    assert (conditions.shape.tolist(), conditions.sigma.tolist()) == ([[0, 1, 0]], [2])
    assert (conditions.extra.column_names, conditions.warnings) == ([], [])
    with pytest.raises(InputError, match=r"s.parquet: no row has the phase 12.5.* from 0 to 2"):
        read_conditions(files, phase=12.5)
    assert "no effect" in conditions_from_table(BASE, phase=1).warnings[0]
    with pytest.raises(InputError, match="in row 2 and again in row 3"):
        conditions_from_table(BASE | {"cell_id": [1] * 3, "corrUndo": [1, 0, 0]})


def test_arguments_work_or_are_type_errors(tmp_path):
    path = Path(write(tmp_path / "c.parquet", shape=[[0, *SHAPE]], rms=[2]))
    for paths, samples in ((path, "1:4"), (str(path), slice(1, 4)), (iter([path]), (1, 4))):
        conditions = read_conditions(paths, {"sigma": "rms"}, samples).with_length(3, 4)
        assert (conditions.shape.tolist(), conditions.sigma.tolist()) == ([SHAPE], [2])
    for arguments in ([pa.table(BASE)], [None], [[3]], [path, "b.csv"], [path, (), 5]):
        with pytest.raises(TypeError):
            read_conditions(*arguments)
    with pytest.raises(TypeError, match="phase"):
        read_conditions(path, phase="12")
    with pytest.raises(TypeError, match="read_conditions"):
        conditions_from_table(path)


@pytest.mark.parametrize("kind", ["u2", "i4", "f8", "npy"])
def test_an_intact_file_of_another_format_is_not_called_damaged(tmp_path, kind):
    values = np.random.default_rng(1).integers(0, 200, (50, 50))
    path = tmp_path / f"c.{kind}"
    np.save(path, values) if kind == "npy" else values.astype(kind).tofile(path)
    with pytest.raises(InputError, match=r"(?i)convert it") as error:
        read_conditions(path)
    assert "damaged" not in str(error.value).replace(str(path), "")


@pytest.mark.parametrize("suffix", ["parquet", "root"])
def test_a_flipped_bit_in_the_numbers_is_noticed(tmp_path, suffix):
    # Random bits do not compress, so that no codec's own check can notice the flip.
    bits = np.random.default_rng(1).integers(0, 2**64, (40, 3), np.uint64)
    table = pa.table({"cell_id": range(40), "sigma": [1] * 40})
    table = table.append_column("shape", list_column(bits.view(float), nullable=False))
    path = save(table, tmp_path / f"c.{suffix}")
    assert len(read_conditions(path)) == 40
    data = bytearray(path.read_bytes())
    data[data.index(bits[20].astype(">u8" if suffix == "root" else "<u8").tobytes())] ^= 16
    path.write_bytes(data)
    if suffix == "root":
        assert len(uproot.open(path)["constants/Shape"].array()) == 40
    else:
        assert len(pq.read_table(path)) == 40
    with pytest.raises(InputError, match="damaged"):
        read_conditions(path)


def test_a_fine_pulse_is_not_copied_to_a_whole_calorimeter():
    pulse = {"pulse_times": [np.arange(512.0)], "pulse_values": [np.ones(512)], "layer": [2]}
    conditions = conditions_from_table({"shape": [SHAPE], "sigma": [1]} | pulse)
    assert conditions.extra_for(np.array([0, -1]))["pulse_values"].null_count == 1
    assert list(conditions.extra_for(np.zeros(182_468, int))) == ["layer"]
