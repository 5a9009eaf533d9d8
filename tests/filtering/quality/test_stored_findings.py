"""How the constants record findings, and what a reader concludes from them."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from ofcal.schemas.findings import (
    FINDINGS,
    Harm,
    doubts_column,
    findings_column,
    findings_of,
    in_doubt,
    vouched_range,
)


def test_names_are_written_gravest_first_and_read_back():
    found = {"moved": np.array([1, 0, 1], bool), "changed_in_run": np.array([1, 0, 0], bool)}
    column = findings_column(found, 3)
    assert column.to_pylist() == ["changed_in_run,moved", None, "moved"]
    table = pa.table({"findings": column})
    assert {name: cells.tolist() for name, cells in findings_of(table).items()} == {
        name: cells.tolist() for name, cells in found.items()
    }
    assert doubts_column(table).to_pylist() == ["changed_in_run", None, None]
    with pytest.raises(ValueError, match="no such finding: typo"):
        findings_column({"typo": np.ones(3, bool)}, 3)


def test_a_fault_leaves_its_range_or_nothing_and_a_mere_doubt_leaves_all():
    names = [
        None,
        "broken_response",
        "two_populations",
        "far_from_prediction",
        "of_a_later_release",
    ]
    table = pa.table({"findings": names, "vouched_high": [None, 900.0, None, None, None]})
    low, high = vouched_range(table)
    assert in_doubt(table).tolist() == [False, True, True, True, True]
    assert ((low <= 500) & (high >= 500)).tolist() == [True, True, False, True, True]
    assert ((low <= 1000) & (high >= 1000)).tolist() == [True, False, False, True, True]


def test_earlier_formats_are_judged_by_their_own_columns():
    table = pa.table(
        {"chi2_restored": [False, True, None], "far_from_prediction": [False, True, None]}
    )
    assert findings_of(table)["not_restored"].tolist() == [True, False, False]
    assert in_doubt(table).tolist() == [False, True, False]
    stored = sorted(Path(__file__).parents[2].glob("pipeline/version_*/**/constants.parquet"))
    assert stored
    for path in stored:
        low, high = vouched_range(pq.read_table(path))
        assert (low == -np.inf).all()
        assert (high == np.inf).all()


def test_the_guide_lists_every_finding_under_its_harm():
    guide = (Path(__file__).parents[3] / "docs/guides/warnings.md").read_text()
    sections = dict(zip(reversed(Harm), guide.split("\n## ")[1:4], strict=True))
    assert [name for name, one in FINDINGS.items() if f"`{name}`" not in sections[one.harm]] == []
