"""The command lines in deploy/ run, once their paths are moved into a temporary folder."""

import json
import re
import subprocess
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
        return re.findall(r"- (\S+)\n", text.partition("args:")[2].partition("env:")[0])
    return re.findall(r"/bin/ofcal (.*?)(?: 2>|\n)", text)[0].split()


@pytest.mark.parametrize("name", ["ofcal.cron", "ofcal-calibrate.service", "cronjob.yaml"])
def test_a_scheduled_example_runs_again_and_again(site, name, capsys):
    words = command_in(name, site)
    assert [run(words), run(words)] == [0, 0]
    assert counts(site.root / "calibration")["rows_read"] == 600
    capsys.readouterr()
    assert run(["history", str(site.root / "constants.db"), "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)) == 1


def test_the_cron_job_fails_unless_its_status_is_0_or_3():
    script = re.findall(r"command: .*'(.*)'", (DEPLOY / "cronjob.yaml").read_text())[0]
    command = ["sh", "-c", f'ofcal() {{ return "$1"; }}; {script}', "ofcal"]
    ends = [subprocess.run([*command, status], check=False).returncode for status in "0123"]
    assert ends == [0, 1, 2, 0]


def test_the_watch_example_reads_its_folder(site, monkeypatch):
    site.out, real = site.root / "windows", watch.watch

    def until_a_file_is_read(job, execution, _):
        return real(job, execution, lambda: site.json("watch.json")["counts"]["files"] > 0)

    monkeypatch.setattr(watch, "watch", until_a_file_is_read)
    assert run(command_in("ofcal-watch.service", site)) == 0
    assert site.json("watch.json")["counts"]["in_windows"] == 600
