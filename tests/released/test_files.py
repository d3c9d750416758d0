"""Files that the latest release wrote or shipped. tests/test_stored.py has the golden vectors."""

import csv
import json
import shutil
import subprocess
import sys

import pytest

import vadmux
from testbed.places import ROOT
from testbed.processes import wait_for
from tests.released.releases import LATEST, checked_out, run_from
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.media.sample import SAMPLE_CALL

STORED = ROOT / "tests" / "stored"


def run_released(*arguments):
    command = [sys.executable, "-m", "vadmux", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **run_from(checked_out(LATEST)))
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows_of(table):
    return list(csv.DictReader(table.read_text().splitlines()))


def test_its_experiment_files_are_valid():
    paths = sorted((checked_out(LATEST) / "experiments").glob("*.toml"))
    assert len(paths) == 7
    for path in paths:
        assert read_experiment(path).jobs(), path.name


@pytest.mark.slow
def test_a_sweep_in_its_folder_keeps_its_results_and_gives_the_same_figures(tmp_path):
    folder = shutil.copytree(STORED / "sweep-0.4", tmp_path / "sweep")
    with pytest.warns(UserWarning, match="another version"):
        vadmux.sweep(folder / "experiment.toml", folder)
    for name in "results.csv", "sweep.json":
        assert (folder / "vadmux-0.4.0" / name).read_bytes() == (STORED / "sweep-0.4" / name).read_bytes()
    old_rows = rows_of(STORED / "sweep-0.4" / "results.csv")
    for old, new in zip(old_rows, rows_of(folder / "results.csv"), strict=True):
        assert {column: new.get(column) for column in old} == old
    old, new = (json.loads((each / "sweep.json").read_text()) for each in (STORED / "sweep-0.4", folder))
    assert old.keys() <= new.keys()
    assert {key: new["defaults"][key] for key in old["defaults"]} == old["defaults"]


@pytest.mark.slow
def test_its_call_log_is_continued_with_the_same_keys(bench, tmp_path):
    stored = (STORED / "call-log-0.4.jsonl").read_text()
    (log := tmp_path / "calls.jsonl").write_text(stored)
    bench.link_port, calls = bench.rx_port, ["--talkers", 4, "--bearers", 2, "--erlangs", 6, "--call-s", 1]
    bench.rx(*calls)
    tx = bench.tx(*calls, "--call-log", log)
    wait_for(lambda: '"hung_up"' in log.read_text().removeprefix(stored), "a call to end")
    assert tx.stop() == 0
    assert log.read_text().startswith(stored)
    old = json.loads(stored.splitlines()[0])
    for new in map(json.loads, log.read_text().removeprefix(stored).splitlines()):
        assert old.keys() <= new.keys()
        assert (new["node"], new["direction"]) == (old["node"], old["direction"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("write", "read", "options"),
    [("encode", "decode", []), ("encode", "decode", ["--fec"]), ("compress", "expand", [])],
)
def test_a_capture_or_vmx_file_is_written_and_read_as_it_did(cli, tmp_path, write, read, options):
    def write_and_read(run, folder):
        folder.mkdir()
        stored = folder / ("line.bin" if write == "encode" else "speech.vmx")
        written = run(write, SAMPLE_CALL, "-o", stored, *options, "--json")
        heard = run(read, stored, "-o", folder / "heard.wav", "--json")
        return {path.name: path.read_bytes() for path in folder.iterdir()}, map(json.loads, [written, heard])

    old_files, old_reports = write_and_read(run_released, tmp_path / "old")
    new_files, new_reports = write_and_read(lambda *arguments: cli(*arguments)[1], tmp_path / "new")
    assert new_files == old_files
    for old, new in zip(old_reports, new_reports, strict=True):
        assert old.keys() <= new.keys()
