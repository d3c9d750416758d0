import base64
import csv
import io
import json
import re
import shutil
import socket
import subprocess
import sys
import time
import wave
from pathlib import Path

import pytest

from testbed.places import ROOT
from vadmux.errors import VadmuxError
from vadmux.lab.sweep import workers
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.lab.sweep.folder import SweepFolder, format_table

STORED = Path(__file__).parent.parent / "stored_sweep"
LINK = """version = 1
title = "<b>Errors</b> & $delay$"
repeats = 3
[settings]
seconds = 4
[grid]
ber = [0, 1e-4, 1e-3]
delay-ms = [0, 300]
"""


def write(folder, text, encoding="utf-8"):
    (folder / "experiment.toml").write_text(text, encoding)
    return folder / "experiment.toml"


def rows_of(folder):
    return list(csv.DictReader(io.StringIO((folder / "results.csv").read_text())))


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    from vadmux.cli.main import run

    folder = tmp_path_factory.mktemp("sweep")
    assert run(["sweep", str(write(folder, LINK)), "-o", str(folder), "--processes", "2"]) == 0
    return folder


def test_the_table_has_a_row_for_each_run(local):
    rows = rows_of(local)
    assert [(row["ber"], row["delay_ms"], row["seed"]) for row in rows[2:4]] == [
        ("0", "0", "2"),
        ("0", "300", "0"),
    ]
    assert len(rows) == 18 and not any(row["error"] for row in rows)
    assert float(rows[0]["goodput_bps"]) > 1.3 * float(rows[12]["goodput_bps"]) > 0
    manifest = json.loads((local / "sweep.json").read_text())
    assert (manifest["seeds"], manifest["experiment"]) == ([0, 1, 2], LINK)


def test_the_report_holds_its_plots_and_audio_and_shows_text_as_text(local):
    page = (local / "report.html").read_text()
    assert "<h1>&lt;b&gt;Errors&lt;/b&gt; &amp; $delay$</h1>" in page
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', page))
    clips = re.findall(r'audio/wav;base64,([^"]*)', page)
    assert (page.count("<img"), len(clips)) == (3, 12)
    assert "There is no plot of speech clipped (%): it is 0 in every run" in page
    with wave.open(io.BytesIO(base64.b64decode(clips[0]))) as clip:
        assert clip.getnframes() == 48_000


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_table(local, cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        address = cluster.scheduler_address
        assert cli("sweep", local / "experiment.toml", "-o", tmp_path / "out", "--scheduler", address)[0] == 0
    assert (tmp_path / "out/results.csv").read_bytes() == (local / "results.csv").read_bytes()


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_table(local, cli, tmp_path):
    arguments = ["sweep", local / "experiment.toml", "-o", tmp_path, "--processes", "1"]
    journal = tmp_path / "runs.jsonl"
    with subprocess.Popen([sys.executable, "-m", "vadmux", *arguments]) as process:
        while process.poll() is None and not (journal.exists() and journal.read_bytes().count(b"\n") >= 3):
            time.sleep(0.005)
        process.kill()
    journal.write_bytes(journal.read_bytes()[:-20])
    status, out, _ = cli(*arguments, "--json")
    assert status == 0 and 2 <= json.loads(out)["resumed"] < 18
    assert (tmp_path / "results.csv").read_bytes() == (local / "results.csv").read_bytes()


def test_a_failed_run_is_recorded_and_the_rest_are_kept(cli, tmp_path):
    experiment = write(tmp_path, "[settings]\nseconds = 1\ndata_bytes = 2000\n[grid]\nber = [0.04, 0]")
    status, _, error = cli("sweep", experiment, "-o", tmp_path, "--processes", 1)
    bad, good = rows_of(tmp_path)
    assert status == 1 and "1 of 2 runs failed" in error
    assert "too bad" in bad["error"] and (good["error"], good["data_seconds"] != "") == ("", True)
    assert "too bad" in (tmp_path / "report.html").read_text()
    assert len(SweepFolder(tmp_path).finished) == 1


def test_a_worker_that_dies_costs_one_job():
    jobs = ["1", "__import__('os')._exit(9)", "3"]
    results = dict(workers.on_processes(eval, jobs, {}, 1))
    assert (results[0], str(results[1]), results[2]) == (1, "the worker died with status 9", 3)


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(VadmuxError, match="cannot reach a Dask scheduler"):
            list(workers.on_cluster(eval, ["1"], {}, f"tcp://127.0.0.1:{closed.getsockname()[1]}"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[grid]\nhangovr_ms = [1]", "'hangovr_ms'; did you mean 'hangover_ms'"),
        ("repeat = 2\n[grid]\nber = [0]", "did you mean 'repeats'"),
        ("[grid]\nber = [0]\n[settings]\nseed = 2", "at the top of the file"),
        ("[grid]\nbearers = [2]", 'belongs to kind = "trunk"'),
        ('kind = "trunk"\n[grid]\nbearers = [2]', "either talkers or max_freezeout"),
        ("[grid]\nber = 0.1", "must be a list"),
        ('[grid]\nber = ["high"]', "must be a number"),
        ("[grid]\nber = [0, 7]", "ber must be between"),
        ("[grid]\nber = [0, 0.0]", "twice"),
        ('[grid]\ndetector = ["stepsiz"]', "did you mean 'stepsize'"),
        ("[grid]\nset.nonsense = [1]", "no setting 'nonsense'"),
        ("[settings]\nber = 0\n[grid]\nber = [0]", "both"),
        ("version = 2", "reads version 1"),
        ("seed = 1\n[grid]\nber\u00a0= [0]", "line 3 has a non-breaking space (U+00A0)"),
        ("title = \u201cMine\u201d\n[grid]\nber = [0]", "line 1 has a curly quote (U+201C)"),
        ('[grid]\ndetector = ["robust\u201d]\n', "line 2 has a curly quote (U+201D)"),
        ("[grid]\nber = [1e\u22124]", "line 2 has the character minus sign"),
        ("[grid", "experiment.toml: "),
        ("", "needs a [grid]"),
        (f"[grid]\nseconds = {list(range(1, 999))}\ndelay_ms = {list(range(999))}", "997,002 runs"),
        (
            'kind = "trunk"\n[settings]\nseconds = 86400\ntalkers = 99\n[grid]\nbearers = [50]',
            "hours of speech",
        ),
    ],
    ids=lambda value: value[:25],
)
def test_a_bad_experiment_is_refused_before_it_starts(cli, tmp_path, text, cause):
    status, _, error = cli("sweep", write(tmp_path, text), "-o", tmp_path / "out")
    assert status == 2 and cause in error and error.count("\n") == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(tmp_path, encoding):
    expected = read_experiment(write(tmp_path, LINK))
    assert read_experiment(write(tmp_path, LINK.replace("\n", "\r\n"), encoding)) == expected


def test_someone_elses_results_are_not_overwritten(cli, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert cli("sweep", write(tmp_path, LINK), "-o", tmp_path)[0] == 2
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_text_is_not_a_formula_in_the_table():
    assert format_table([{"error": "=1+1", "level": -3.5}]) == "level,error\n-3.5,'=1+1\n"


def test_the_shipped_experiments_are_valid():
    assert len([read_experiment(path) for path in (ROOT / "experiments").glob("*.toml")]) >= 8


def test_a_stored_folder_of_version_1_is_read():
    (outcome,) = SweepFolder(STORED).finished.values()
    assert (outcome.figures["data_bytes"], outcome.error) == (100, "")


@pytest.mark.slow
def test_results_of_an_earlier_release_are_kept_when_they_are_run_again(cli, tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "out")
    (folder / "results.csv").write_text("as published")
    experiment = write(tmp_path, json.loads((STORED / "sweep.json").read_text())["experiment"])
    status, out, error = cli("sweep", experiment, "-o", folder, "--processes", 1, "--json")
    assert (status, json.loads(out)["resumed"]) == (0, 0)
    assert "vadmux-0.1.0" in error
    assert (folder / "vadmux-0.1.0" / "results.csv").read_text() == "as published"
    assert (folder / "vadmux-0.1.0" / "sweep.json").read_bytes() == (STORED / "sweep.json").read_bytes()
    assert cli("sweep", experiment, "-o", folder, "--processes", 1)[2] == ""
