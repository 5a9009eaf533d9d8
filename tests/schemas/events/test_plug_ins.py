"""The manual's example of a format, installed as pip would leave it."""

import re
from pathlib import Path

import pytest
from support.digitisers import pulses
from support.reading import read

from ofcal.schemas.errors import BadFileError, OfcalError
from ofcal.schemas.events import sources

MANUAL = Path(__file__).parents[3] / "docs/reference/inputs.md"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def install(code):
        (tmp_path / f"{tmp_path.name}.py").write_text(code)
        (info := tmp_path / "mydaq-1.dist-info").mkdir()
        (info / "METADATA").write_text("Name: mydaq\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[ofcal.event_sources]\nmydaq = {tmp_path.name}\n")
        monkeypatch.syspath_prepend(tmp_path)
        sources._plug_ins.cache_clear()

    yield install
    sources._plug_ins.cache_clear()


def test_a_plug_in_reads_what_is_otherwise_refused(tmp_path, install):
    rows, path = pulses(4, 100), tmp_path / "run_ch3.dat"
    path.write_bytes(b"MYDAQ" + rows.astype("<u2").tobytes())
    with pytest.raises(BadFileError, match="none that ofcal reads"):
        read(path)
    install(re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)[-1])
    events = read(path, whole=True)
    assert (events.samples, events.cell_id) == (rows.tolist(), [3] * 4)
    assert (events.plan.formats, events.plan.period) == (("mydaq",), 4)


def test_a_broken_plug_in_is_named(tmp_path, install):
    (tmp_path / "a.csv").write_text("cell_id,samples\n1,1 2 3\n")
    install("import a_module_that_is_not_installed")
    with pytest.raises(OfcalError, match=r"plug-in mydaq .* cannot be loaded"):
        read(tmp_path / "a.csv")
