import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.reading import SHARED, needs_shared, write

from ofcal.schemas.conditions.table import conditions_from_table, read_conditions
from ofcal.schemas.errors import InputError

SHAPES = [[0.25, 1.0, 0.5], [-0.125, 1.0, 0.75]]
COLUMNS = {"cell_id": [16, 2**53 + 1], "gain": [0, 2], "shape": SHAPES, "sigma": [1.5, 2.0]}
RECORDS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
WIDE = (
    "cell_id,gain,sigma,shape_1,shape_2,shape_3\n"
    "16,0,1.5,0.25,1,0.5\n9007199254740993,2,2,-0.125,1,0.75\n"
)
NAN = float("nan")


def table(samples=None, need_shape=True, **columns):
    return conditions_from_table(pa.table(columns), samples=samples, need_shape=need_shape)


def keys(conditions):
    return {name: column.to_pylist() for name, column in conditions.keys.columns().items()}


def assert_standard(conditions):
    found = {"shape": conditions.shape.tolist(), "sigma": conditions.sigma.tolist()}
    assert keys(conditions) | found == COLUMNS
    assert (conditions.n_samples, conditions.pedestal.tolist()) == (3, [0, 0])
    assert not conditions.problem.any()


@pytest.fixture
def load(tmp_path):
    def load(content, name="conditions.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_conditions([str(tmp_path / name)], **options)

    return load


def listed(first, second, delimiter=","):
    rows = [("Cell ID", "GAIN", "Shape", "sigma"), ("0x10", "HIGH", first, "1.5")]
    return "\n".join(map(delimiter.join, [*rows, ("0x20000000000001", "Low", second, "2")]))


FORMS = {
    "wide": WIDE,
    "german excel": WIDE.replace(",", ";").replace(".", ",").encode("utf-8-sig"),
    "quoted commas": WIDE.replace("1.5", '"1,5"')
    .replace("0.25", '"0,25"')
    .replace("0.5", '"0,5"')
    .replace("-0.125", '"−0,125"')
    .replace("0.75", '"0,75"'),
    "title": ("Shape, sigma and gain\nrun 5,,,\n\n" + WIDE + ",,,,,\n").encode("utf-16"),
    "excel text ids": WIDE.replace("9007199254740993", '="9007199254740993"'),
    "units": WIDE.replace("\n", "\n-,-,-,-,-,-\n", 1),
    "guarded": WIDE.replace("-0.125", "'-0.125"),
    "json lists": listed('"[0.25, 1, 0.5]"', '"[-0.125,1,0.75]"'),
    "numpy lists": listed('"[ 0.25  1.\n  0.5 ]"', "[-1.25e-01  1.00e+00  7.50e-01]"),
    "repr": listed('"array([0.25, 1. , 0.5 ], dtype=float32)"', '"(np.float64(-0.125), 1, .75)"'),
    "separators": listed("0.25;1;0.5", "-0.125|1|0.75"),
    "comma lists": listed("0,25 1 0,5", '"-0,125;1;0,75"', "\t"),
    "records": json.dumps(RECORDS, indent=1),
    "json utf-16": json.dumps(RECORDS).encode("utf-16"),
    "json lines": "\n".join(map(json.dumps, RECORDS)),
    "columns": json.dumps(COLUMNS),
    "wrapped": json.dumps({"detector": "x", "format_version": 1, "cells": RECORDS}),
    "by id": json.dumps({hex(r["cell_id"]): {k: r[k] for k in list(r)[1:]} for r in RECORDS}),
    "quoted numbers": json.dumps([RECORDS[0] | {"sigma": "1.5", "cell_id": "16"}, RECORDS[1]]),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_ways_people_save_conditions(load, form):
    assert_standard(load(FORMS[form]))


@pytest.mark.parametrize("orient", ["records", "columns", "index", "split", "table"])
def test_pandas_json(load, orient):
    pd = pytest.importorskip("pandas")
    assert_standard(load(pd.DataFrame(COLUMNS).to_json(orient=orient)))


def test_pandas_csv_has_decimal_commas_outside_its_lists(load):
    pd = pytest.importorskip("pandas")
    conditions = load(pd.DataFrame(COLUMNS | {"eta": [0.5, -1]}).to_csv(sep=";", decimal=","))
    assert_standard(conditions)
    assert conditions.extra.to_pydict() == {"eta": [0.5, -1]}


def test_one_json_object_serves_every_cell(load):
    conditions = load(json.dumps({"shape": SHAPES[0], "covariance": (4 * np.eye(3)).tolist()}))
    assert keys(conditions) == {"cell_id": [None]}
    assert conditions.covariance.tolist() == [(4 * np.eye(3)).tolist()]


def test_ids_of_64_bits_and_a_default_row(load):
    records = [{"cell_id": i, "shape": SHAPES[0], "sigma": 1} for i in (2**64 - 1, None, 5.0)]
    assert keys(load(json.dumps(records))) == {"cell_id": [2**64 - 1, None, 5]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE + "0x10,0,1,1,1,1\n", "cell 16, gain 0 is in line 2 and again in line 4"),
        (WIDE.replace("1.5", "1.5 ADC"), "line 2: sigma has '1.5 ADC'"),
        (WIDE.replace("1.5", '"1,5"'), "line 2: .*one decimal mark"),
        (WIDE.replace("1.5", "1,5"), "line 2 has 7 fields"),
        (WIDE[:-6], "line 3 has 5 fields"),
        (WIDE.replace("9007199254740993", "9.0072E+15"), "line 3: .*in full"),
        (WIDE.replace("16,0,", "16,HG,"), "line 2: gain is 'HG'"),
        (WIDE.replace("shape_2", "shape_4"), "gap or a repeat"),
        (WIDE.replace("sigma", "rms"), "no row has noise.*--column sigma=rms"),
        (WIDE.replace("cell_id", "chan").replace(",2,2,", ",0,2,"), "no column cell_id.*chan"),
        (WIDE.partition("\n")[0], "no rows"),
        ("cell_id;sigma;shape\n1;1.234;1 2 3\n", "line 2: .*thousands"),
        ("cell_id,sigma,shape,bad\n1,1,1 2 3,maybe\n", "line 2: bad is 'maybe'"),
        ("", "empty"),
        (json.dumps(RECORDS)[:-3], "line 1, column .*truncated"),
        ('{"1": {"sigma": 1}, "1": {"sigma": 2}}', "duplicate key"),
        (json.dumps(COLUMNS | {"sigma": [1]}), "sigma has 1 entries"),
        (json.dumps({"pedestal": 5, "cells": RECORDS}), "pedestal beside the table"),
        (json.dumps({"format_version": 99, "cells": RECORDS}), "newer ofcal"),
        (json.dumps([RECORDS[0] | {"sigma": True}, RECORDS[1]]), "row 1: sigma has 'true'"),
        ("[" * 5000, "nested too deeply"),
    ],
)
def test_refusals_name_the_file_place_and_cause(load, content, message):
    with pytest.raises(InputError, match=f"conditions.txt: .*{message}"):
        load(content)


def test_a_code_page_is_reported_if_it_could_matter(load):
    conditions = load("cell_id,sigma,shape,group\n1,1,1 2 3,côté\n".encode("cp1252"))
    assert conditions.group.to_pylist() == ["côté"]
    assert "Windows-1252" in conditions.warnings[0]


def test_a_group_is_one_however_its_accents_are_coded():
    assert table(**COLUMNS, group=["S\u00fcd", "Su\u0308d"]).group.to_pylist() == ["S\u00fcd"] * 2


def test_a_cells_trouble_stays_in_that_cell():
    good = SHAPES[0]
    conditions = table(
        cell_id=range(9),
        shape=[good, None, [1, 2], [1, NAN, 2], [0, 0, 0], good, good, good, good],
        sigma=[1, 1, 1, 1, 1, 0, None, 1, 1],
        pedestal=[5, 5, 5, 5, 5, 5, 5, np.inf, 5],
        autocorrelation=[None] * 7 + [[0.1, 0], [1, 0.1]],
    )
    expected = ["", "no shape", "has 2 values, not 3", "NaN", "all zero", "positive", "no noise"]
    for problem, part in zip(conditions.problem, [*expected, "pedestal", "only 2"], strict=True):
        assert part in problem
    assert (conditions.problem[0], conditions.shape[0].tolist()) == ("", good)


def test_every_way_to_give_noise():
    conditions = table(
        cell_id=range(5),
        shape=[SHAPES[0]] * 5,
        sigma=[2.0] * 5,
        autocorrelation=[[1, 0.5, 0.25], [0.5, 0.25], None, None, [0.9, 0.5, 0.25]],
        covariance=[None, None, None, list(range(9)), None],
    )
    assert conditions.autocorrelation[:3].tolist() == [[1, 0.5, 0.25]] * 2 + [[1, 0, 0]]
    assert np.isnan(conditions.sigma).tolist() == [False, False, False, True, False]
    assert conditions.covariance[3, 1].tolist() == [3, 4, 5]
    assert np.isnan(conditions.covariance[0]).all()
    assert list(conditions.problem[:4]) == [""] * 4
    assert "first is not 1" in conditions.problem[4]


def test_without_a_shape_the_events_settle_the_length():
    conditions = table(need_shape=False, sigma=[1], autocorrelation=[[0.5, 0.25, 0.125]])
    assert conditions.n_samples is None
    assert conditions.with_length(4).autocorrelation.tolist() == [[1, 0.5, 0.25, 0.125]]
    with pytest.raises(InputError, match="autocorrelation has 3 values, but 5 samples need"):
        conditions.with_length(5)
    with pytest.raises(InputError, match="--samples 0:N"):
        conditions.with_length(None)


def test_whole_record_conditions_are_sliced_like_the_records():
    matrix, lags = np.arange(100.0).reshape(10, 10), 0.5 ** np.arange(1, 10)
    conditions = table(
        (1, 7, 2),
        cell_id=[1, 2],
        shape=[np.arange(10.0)] * 2,
        sigma=[None, 1],
        autocorrelation=[None, lags],
        covariance=[matrix.ravel(), None],
    )
    assert conditions.n_samples is None
    for settled in (conditions.with_length(3, 10), conditions.with_length(None)):
        assert settled.shape[0].tolist() == [1, 3, 5]
        assert np.array_equal(settled.covariance[0], matrix[1:7:2, 1:7:2])
        assert settled.autocorrelation[1].tolist() == [1, 0.25, 0.0625]
        assert not settled.warnings
    assert "begin at the same sample" in conditions.with_length(3, 8).warnings[0]
    with pytest.raises(InputError, match="shape is for 10 samples"):
        conditions.with_length(3, 32)


@pytest.mark.parametrize(("samples", "record"), [((530, 602, 24), 1024), ((2, None, None), 5)])
def test_sliced_conditions_serve_again_with_the_same_slice(samples, record):
    conditions = table(samples, shape=SHAPES[:1], sigma=[1], autocorrelation=[[1, 0.5, 0.25]])
    settled = conditions.with_length(3, record)
    assert (settled.shape.tolist(), settled.autocorrelation.tolist()) == (
        SHAPES[:1],
        [[1, 0.5, 0.25]],
    )


def test_few_lags_beside_a_whole_shape_are_reported():
    conditions = table((0, 6, 2), shape=[np.arange(6.0)], sigma=[1], covr=[[0.5, 0.25]])
    assert "2 samples apart" in conditions.with_length(3, 6).warnings[0]


def test_lengths_that_disagree_point_to_samples():
    with pytest.raises(InputError, match=r"covariance is for 4 samples.*--samples 0:3"):
        table(shape=SHAPES[:1], covariance=[np.eye(4).ravel()])
    with pytest.raises(InputError, match=r"3 to 64.*--samples"):
        table(shape=[np.ones(100)], sigma=[1])


def test_results_read_back(tmp_path):
    constants = pa.table(
        {
            "cell_id": [1, 2, 3],
            "status": ["ok", "no_conditions", "bad_conditions"],
            "shape": [SHAPES[0], None, None],
            "sigma": [1, None, None],
            "ofc_a": [[1.0] * 3, None, None],
            "psi": [[0.0] * 3, None, None],
            **{"ndf": [2] * 3, "q2_cut": [9.0] * 3, "eta": [0.1] * 3},
        },
        metadata={"ofcal.format_version": "1", "other": "x"},
    )
    pq.write_table(constants, tmp_path / "constants.parquet")
    write(tmp_path / "q2_histograms.parquet", cell_id=[1], before=[[1]])
    conditions = read_conditions([str(tmp_path)])
    assert (keys(conditions), list(conditions.problem)) == ({"cell_id": [1, 3]}, ["", "no shape"])
    assert conditions.extra.column_names == ["ndf", "q2_cut", "eta"]
    assert (conditions.metadata, conditions.warnings) == ({"ofcal.format_version": "1"}, [])
    with pytest.raises(InputError, match="version 99 by a newer ofcal"):
        conditions_from_table(constants.replace_schema_metadata({"ofcal.format_version": "99"}))


@pytest.mark.parametrize("name", ["pedestl", "ped", "Pedestal (ADC)", "baseline"])
def test_a_column_that_looks_misspelt_is_reported(name):
    (warning,) = table(**COLUMNS, **{name: [1, 2]}, eta=[1, 2], phi=[1, 2], layer=[0, 0]).warnings
    assert f"--column pedestal={name}" in warning


def test_a_missing_pedestal_among_others_is_reported():
    assert "1 of 2 rows have no pedestal" in table(**COLUMNS, pedestal=[1000, None]).warnings[0]


def join(tmp_path, *tables):
    return read_conditions([write(tmp_path / f"{i}.parquet", **t) for i, t in enumerate(tables)])


def test_coarser_keys_serve_finer_rows(tmp_path):
    conditions = join(
        tmp_path,
        {"phase": [0, 1], "shape": SHAPES},
        {"cell_id": [5, 6], "gain": [0, 1], "sigma": [1, 2]},
        {"cell_id": [6], "bad": [1]},
    )
    assert keys(conditions) == {
        "cell_id": [5, 5, 6, 6],
        "gain": [0, 0, 1, 1],
        "phase": [0, 1, 0, 1],
    }
    assert (conditions.shape.tolist(), conditions.sigma.tolist()) == (SHAPES * 2, [1, 1, 2, 2])
    assert conditions.bad.tolist() == [False, False, True, True]


def test_a_cells_own_value_wins_and_the_default_row_stays(tmp_path):
    conditions = join(tmp_path, {"shape": SHAPES[:1], "sigma": [1]}, {"cell_id": [5], "sigma": [2]})
    assert (keys(conditions), conditions.sigma.tolist()) == ({"cell_id": [5, None]}, [2, 1])
    assert conditions.shape.tolist() == SHAPES[:1] * 2


def test_a_cell_that_one_file_lacks_has_a_problem(tmp_path):
    conditions = join(
        tmp_path, {"cell_id": [1, 2], "shape": SHAPES}, {"cell_id": [2, 3], "sigma": [1, 1]}
    )
    assert [problem[:8] for problem in conditions.problem] == ["no noise", "", "no shape"]


def test_parts_of_a_detector_and_conflicts(tmp_path):
    first, second = ({name: values[i : i + 1] for name, values in COLUMNS.items()} for i in (0, 1))
    assert_standard(join(tmp_path, first, second))
    assert_standard(join(tmp_path, COLUMNS, second | {"bad": [False]}))
    with pytest.raises(InputError, match=r"cell 16, gain 0 is in both .*0.parquet and .*1.parquet"):
        join(tmp_path, COLUMNS, first)
    with pytest.raises(InputError, match="different values of shape for cell 16"):
        join(tmp_path, COLUMNS, {"cell_id": [16], "gain": [0], "shape": SHAPES[1:]})


def test_a_partitioned_folder(tmp_path):
    pq.write_to_dataset(pa.table(COLUMNS), tmp_path, partition_cols=["gain"])
    assert_standard(read_conditions([str(tmp_path)]))


@needs_shared
def test_atlas_shapes_of_32_samples_with_4_lags():
    shape, lags, noise = (
        np.loadtxt(SHARED / "atlas_lar_hec" / f"{name}_hec.txt", skiprows=1)[:, 4:]
        for name in ("shape", "autocorr", "noise")
    )
    columns = {"Shape": list(shape[:, :32]), "ShapeDer": list(shape[:, 32:]), "covr": list(lags)}
    conditions = table((0, 5, None), cell_id=range(153), sigma=noise[:, 0], **columns)
    conditions = conditions.with_length(5, 5)
    assert np.array_equal(conditions.derivative, shape[:, 32:37])
    assert np.array_equal(conditions.autocorrelation, np.c_[np.ones(153), lags])
