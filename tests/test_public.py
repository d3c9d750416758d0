"""What users rely on: the public names, the examples in the docs, and a quick start-up."""

import inspect
import re
import shutil
import subprocess
import sys

import pytest

import vadmux
from testbed.places import ROOT
from vadmux.lab.sweep.experiment import read_experiment
from vadmux.media.sample import SAMPLE_CALL


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs/guides" / page).read_text(), re.S)


@pytest.mark.parametrize("name", vadmux.__all__)
def test_every_public_name_exists_and_is_documented(name):
    assert getattr(vadmux, name)
    assert re.search(rf"\b{name}\b", (ROOT / "docs/reference/python.md").read_text())


def test_the_python_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE_CALL, "call.wav")
    names = {}
    exec("\n".join(examples("python.md", "python")), names)
    assert len(vadmux.read_audio("heard.wav")) == len(names["speech"])
    assert names["sound"].shape == names["block"].shape


def test_the_example_experiment_is_valid(tmp_path):
    (tmp_path / "own.toml").write_text(*examples("experiments.md", "toml"))
    assert len(read_experiment(tmp_path / "own.toml").jobs()) == 40


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "vadmux", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "av", "aiohttp", "aiortc", "matplotlib"}


@pytest.mark.parametrize("name", sorted(set(vadmux.__all__) - {"SAMPLE_RATE"}))
def test_every_public_name_and_method_has_a_docstring(name):
    public = getattr(vadmux, name)
    assert not public.__doc__.startswith(f"{name}(")  # what a dataclass makes up
    members = [member for key, member in vars(public).items() if not key.startswith("_")]
    assert all(each.__doc__ for each in members if inspect.isfunction(each) or isinstance(each, property))


def test_only_the_commands_name_command_line_options():
    below = [path for path in (ROOT / "vadmux").rglob("*.py") if path.parent.name != "cli"]
    assert len(below) > 100
    assert [path.name for path in below if re.search(r"(?<![\w-])--[a-z]", path.read_text())] == []


def test_a_message_names_a_setting_as_its_reader_writes_it(cli, tmp_path):
    (path := tmp_path / "--channel.dat").write_bytes(bytes(range(256)))
    with pytest.raises(vadmux.VadmuxError, match=r"--channel\.dat.* give raw_rate,"):
        vadmux.read_audio(path)
    assert re.search(r"--channel\.dat.* give --raw-rate,", cli("detect", path, "-o", tmp_path / "out.txt")[2])
