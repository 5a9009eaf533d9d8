"""The commands and Python examples of the README and the docs, run page by page in order."""

import ast
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import typer
import uproot
from support import Simulated
from support.store import events_of, prediction

from ofcal.pipeline.cli import app, run

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```|^(?: {4})?ofcal (?P<words>\w(?:\\\n|[^\n])*)", re.M | re.S
)


def steps(page):
    """Commands stand in sh blocks or are indented; a line of prose may also begin with 'ofcal'."""
    text = page.read_text()
    for found in STEP.finditer(text):
        if found[0].startswith((" ", "`")) or text[: found.start()].count("```") % 2:
            yield found["code"] or shlex.split(found["words"].replace("\\\n", ""), comments=True)


def users_files(page):
    """Write the files that a page takes its reader to have."""
    sim, noise = Simulated(3, 1000), Simulated(3, 500, empty=1)
    for folder, events in (("events", sim.events), ("noise", noise.events)):
        Path(folder).mkdir()
        pq.write_table(events, f"{folder}/run.parquet")
    pq.write_table(sim.conditions(sigma=None, autocorrelation=None), "shapes.parquet")
    time = np.arange(-110.0, 110)
    pulse = np.exp(-((time / 30) ** 2))
    np.savetxt("pulsehi_physics.dat", np.column_stack([time, pulse]))
    np.savetxt("dpulsehi_physics.dat", np.column_stack([time, np.gradient(pulse)]))
    if page.name == "README.md":
        assert run(["simulate", "-o", "sim", "--cells=1", "--events=300", "--digitiser=256"]) == 0
        shutil.move("sim/wave0.dat", "wave0.dat")
    if page.name == "store.md":
        pq.write_table(prediction(3), "conditions.parquet")
        for number in (1, 2):
            pq.write_table(events_of(number, [52] * 3), f"run{number}.parquet")
    if page.name == "streaming.md":
        pq.write_table(sim.conditions(), "conditions.parquet")
        assert (
            run(["calibrate", "events", "--conditions", "conditions.parquet", "-o", "monday"]) == 0
        )
        shutil.copytree("monday", "tuesday")
    if page.name == "conditions.md":
        ids, detector = 0x38000000 + sim.ids, sim.detector
        trees = {
            "digits": ("LARDIGITS", {"channelId": ids[sim.cell], "samples": sim.samples}),
            "shapes": (
                "SHAPE",
                {"channelId": ids, "Phase": np.full(3, 12), "Shape": detector.predicted_shape},
            ),
            "autocorr": (
                "AUTOCORR",
                {"channelId": ids, "covr": np.tile(detector.autocorrelation[1:], (3, 1))},
            ),
        }
        for name, (tree, branches) in trees.items():
            with uproot.recreate(f"{name}.root") as file:
                file[tree] = branches
        Path("noise.csv").write_text("sigma,pedestal\n5,1000\n")


@pytest.mark.parametrize("page", [page for page in PAGES if any(steps(page))], ids=lambda p: p.name)
def test_a_page_can_be_followed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    users_files(page)
    for step in steps(page):
        if isinstance(step, str):
            exec(step, {})
        elif step[0] == "watch" or "--runner" in step:
            # These never end, or need a cluster, and have tests of their own. Parse them.
            needed = ["--conditions", "c", "-o", "o"] * ("..." in step)
            typer.main.get_command(app).commands[step[0]].make_context(step[0], step[1:] + needed)
        else:
            assert run(step + ["--events", "20000"] * (step[0] == "paper")) == 0, step


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


@pytest.mark.parametrize("page, folder", [("model.md", "template"), ("pileup.md", "pileup")])
def test_each_equation_is_where_its_page_says(page, folder):
    cited = re.findall(r"`(\w+\.py): ([\w.]+)`", (ROOT / "docs/explain" / page).read_text())
    assert cited
    for file, dotted in cited:
        (path,) = (ROOT / "filtering" / folder).rglob(file)
        body = ast.parse(path.read_text()).body
        for name in dotted.split("."):
            defined = {getattr(node, "name", None): node for node in body}
            assert name in defined, f"{file} has no {dotted}"
            body = defined[name].body
