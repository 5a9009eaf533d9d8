import csv
import datetime

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import uproot
from support import column
from support.report import IDS, NAMES, PILED_UP, UNKNOWN, ofcal

from ofcal.filtering import noise_covariance
from ofcal.report import load_result
from ofcal.schemas import read_conditions
from ofcal.schemas.results.files import list_column

FORMATS = pytest.mark.parametrize("suffix", ["root", "csv"])


def exported(result, folder, suffix, *options):
    assert ofcal("export", result, "-o", folder / f"constants.{suffix}", *options) == 0
    return folder / f"constants.{suffix}"


def assert_same_reconstruction(events, result, file, *options):
    tables = []
    for name, conditions in (("parquet", result), ("export", file)):
        output = file.parent / name
        assert ofcal("reconstruct", events, "--conditions", conditions, "-o", output, *options) == 0
        tables.append(pq.read_table(sorted(output.glob("*.parquet"))))
    assert np.isfinite(column(tables[0], "amplitude")).mean() > 0.9
    assert tables[0].equals(tables[1])


@FORMATS
def test_an_export_gives_the_same_amplitudes_to_the_last_bit(troubled, tmp_path, suffix):
    file = exported(troubled.result, tmp_path, suffix)
    assert_same_reconstruction(troubled.events, troubled.result, file)
    conditions = read_conditions([str(file)])
    assert conditions.group.to_pylist()[-len(NAMES) - 1 :] == [None, *NAMES]
    assert conditions.warnings == []


@FORMATS
def test_covariances_null_gains_and_any_other_column_survive(healthy, tmp_path, suffix):
    table = pq.read_table(healthy.conditions)
    n = len(table)
    covariance = noise_covariance(column(table, "sigma"), column(table, "autocorrelation"))
    covariance[::2] = np.nan
    others = {
        "covariance": list_column(covariance),
        "gain": pa.array([0, 1] * (n // 2 - 1) + [None, 7]),
        "phase": pa.array([0.5] * n),
        "HV [V]": pa.array([None, *range(-1, n - 2)]),
        "HV (V)": pa.array([1.5] * n),
        "=day": pa.array([datetime.date(2020, 1, 2)] * n),
        "ragged": pa.array([[1], [2, 3]] * (n // 2)),
        "nothing": pa.nulls(n),
    }
    table = table.drop_columns("gain")
    for name, values in others.items():
        table = table.append_column(name, values)
    pq.write_table(table, tmp_path / "c.parquet")
    options = ("--fit", "pedestal", "--samples", "0:4")
    result = healthy.calibrate(tmp_path / "r", *options, conditions=tmp_path / "c.parquet")
    file = exported(result, tmp_path, suffix)
    assert_same_reconstruction(healthy.events, result, file, *options)
    assert read_conditions([str(file)]).extra["ragged"][1].as_py() == "[2, 3]"


def test_formulas_stay_text_in_the_csv(troubled, tmp_path):
    with exported(troubled.result, tmp_path, "csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    groups = [row["group"] for row in rows[-len(NAMES) :]]
    assert groups == [NAMES[0], *(f"'{name}" for name in NAMES[1:6]), *NAMES[6:]]
    assert [int(row["cell_id"]) for row in rows] == IDS.tolist()
    assert float(rows[-1]["autocorrelation_2"]) == -0.1533
    assert rows[UNKNOWN]["shape_0"] == ""


def test_the_root_file_has_atlas_names_and_histograms(healthy, troubled, tmp_path):
    result = load_result(healthy.result)
    with uproot.open(exported(healthy.result, tmp_path, "root", "--cell", 5)) as file:
        assert file.classname_of("constants") == "TTree"
        assert str(file["ofcal.format_version"]) == "3"
        names = {"channelId": "cell_id", "Gain": "gain", "OFCa": "ofc_a", "OFCb": "ofc_b"}
        for theirs, ours in (names | {"Shape": "shape", "ShapeDer": "derivative"}).items():
            assert np.array_equal(
                file["constants"][theirs].array(library="np"), column(result, ours)
            )
        for path, source in (("", result), ("cell5_gain1/", result.cell(5, 1))):
            for when in ("before", "after"):
                stored, wanted = file[f"{path}q2_{when}"], source.q2_histogram(when)
                assert stored.classname == "TH1D"
                assert np.array_equal(stored.values(flow=True), wanted.values(flow=True))
                assert np.array_equal(stored.axis().edges(), result.q2_edges)
    options = ("--cell", IDS[PILED_UP], "--overwrite")
    with uproot.open(exported(troubled.result, tmp_path, "root", *options)) as file:
        assert file["constants/channelId"].array(library="np").tolist() == IDS.tolist()
        assert file["constants/chi2_restored"].array(library="np")[UNKNOWN] == -1
        assert f"cell{IDS[PILED_UP]}/q2_after" in file


@FORMATS
def test_an_export_remembers_its_options(healthy, tmp_path, capsys, suffix):
    result = healthy.calibrate(tmp_path / "r", "--fit", "amplitude", "--samples", "1:")
    file = exported(result, tmp_path, suffix)
    assert "--fit amplitude --polarity positive" in capsys.readouterr().out
    assert_same_reconstruction(healthy.events, result, file)
    assert ofcal("ofc", "--conditions", file, "-o", tmp_path / "ofc.parquet") == 0
    assert "warning" not in capsys.readouterr().err
    again = pq.read_table(tmp_path / "ofc.parquet")
    assert "ofc_b" not in again.column_names
    assert np.allclose(column(again, "ofc_a"), column(load_result(result), "ofc_a"), rtol=1e-12)


@FORMATS
def test_export_to_a_file_system_that_is_not_local(healthy, suffix):
    url = f"memory://exports/constants.{suffix}"
    assert ofcal("export", healthy.result, "-o", url, "--overwrite") == 0
    stored = column(load_result(healthy.result), "shape")
    assert np.array_equal(read_conditions([url]).shape, stored)


def test_bad_usage_writes_nothing(healthy, tmp_path, capsys):
    (tmp_path / "old.csv").write_text("mine")
    for name, options, cause in (
        ("new.xlsx", (), "End it with .root or .csv"),
        ("new.csv", ("--cell", 1), "cannot hold"),
        ("new.root", ("--cell", 99), "has no cell 99"),
        ("old.csv", (), "--overwrite"),
    ):
        assert ofcal("export", healthy.result, "-o", tmp_path / name, *options) == 2
        assert cause in capsys.readouterr().err
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("old.csv", "mine")]


@FORMATS
def test_an_export_keeps_the_pulse_model(modelled, tmp_path, suffix):
    assert_same_reconstruction(
        modelled.events, modelled.result, exported(modelled.result, tmp_path, suffix)
    )


def test_ofc_hands_the_model_on_and_a_fixed_calibration_drops_it(modelled, tmp_path):
    assert ofcal("ofc", "--conditions", modelled.result, "-o", tmp_path / "o.parquet") == 0
    stored = load_result(modelled.result).constants["template"]
    assert pq.read_table(tmp_path / "o.parquet")["template"].to_pylist() == stored.to_pylist()
    words = ("--conditions", tmp_path / "o.parquet", "--model", "fixed", "-o", tmp_path / "r")
    assert ofcal("calibrate", modelled.events, *words) == 0
    assert not [n for n in load_result(tmp_path / "r").constants.column_names if "template" in n]


def test_phases_of_a_learned_template_measure_pulses_that_far_off(modelled, tmp_path, capsys):
    file = exported(modelled.result, tmp_path, "csv", "--phases=-10,0,10")
    assert "extrapolation" not in capsys.readouterr().err
    weights, detector = read_conditions(file).numbers("ofc_a")[:3], modelled.detector
    truth = detector.true_pulse(np.zeros(3, int), detector.times + np.c_[[-10, 0, 10]])
    found = np.vecdot(weights, truth)
    assert abs(found / found[1] - 1).max() < 0.01 < abs(truth @ weights[1] / found[1] - 1).max()
    exported(modelled.result, tmp_path, "csv", "--phases", "25", "--overwrite")
    assert "extrapolation" in capsys.readouterr().err
