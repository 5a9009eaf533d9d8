"""The command lines in deploy/ run, once their paths are moved into a temporary folder."""

import re
from pathlib import Path

import pytest
from support.streaming import counts

from ofcal.pipeline.cli import run
from ofcal.pipeline.jobs import watch

DEPLOY = Path(__file__).parents[3] / "deploy"


def command_in(name, site):
    site.write("a")
    site.inbox.rename(site.root / "events")
    text = re.sub(r"/data|/var/lib/ofcal", str(site.root), (DEPLOY / name).read_text())
    if name.endswith(".yaml"):
        return re.findall(r"- (\S+)", text.partition("args:")[2].partition("env:")[0])
    return re.findall(r"/bin/ofcal ([^>\n]*)", text)[0].split()


@pytest.mark.parametrize("name", ["ofcal.cron", "ofcal-calibrate.service", "cronjob.yaml"])
def test_a_scheduled_example_runs_again_and_again(site, name):
    words = command_in(name, site)
    assert [run(words), run(words)] == [0, 0]
    assert counts(site.root / "calibration")["rows_read"] == 600


def test_the_watch_example_reads_its_folder(site, monkeypatch):
    site.out, real = site.root / "windows", watch.watch

    def until_a_file_is_read(job, execution, _):
        return real(job, execution, lambda: site.json("watch.json")["counts"]["files"] > 0)

    monkeypatch.setattr(watch, "watch", until_a_file_is_read)
    assert run(command_in("ofcal-watch.service", site)) == 0
    assert site.json("watch.json")["counts"]["in_windows"] == 600
