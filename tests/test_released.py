"""What 0.1.0 offered is still there. Its source is taken from the git history."""

import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile

import pytest

import vadmux
from tests.support import ROOT, need
from vadmux.media.sample import SAMPLE_CALL

RELEASED = "2f896c8"
DESCRIBE = """
import inspect, json, typer, vadmux
from vadmux.cli.main import app
from vadmux.detect.names import BUILT_IN, setting_names

offered = {name: setting_names(name) for name in BUILT_IN}
for name, command in typer.main.get_command(app).commands.items():
    offered["vadmux " + name] = [flag for each in command.params for flag in each.opts if flag[0] == "-"]
for name in vadmux.__all__:
    public = getattr(vadmux, name)
    offered[name] = [member for member in dir(public) if member[0] != "_"]
    if callable(public) and not issubclass(public if isinstance(public, type) else int, Exception):
        offered[name] += map(str, enumerate(inspect.signature(public).parameters))
print(json.dumps(offered))
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    done = subprocess.run(["git", "archive", RELEASED], cwd=ROOT, capture_output=True)
    need(done.returncode == 0, f"the git history back to {RELEASED}")
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return folder


def offered_by(root):
    environment = os.environ | {"PYTHONPATH": str(root)}
    done = subprocess.run(
        [sys.executable, "-c", DESCRIBE], cwd=root, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return {(name, part) for name, parts in json.loads(done.stdout).items() for part in [None, *parts]}


def test_every_name_argument_option_and_setting_remains(released):
    assert offered_by(released) < offered_by(ROOT)


def test_the_programs_in_its_manual_still_run(released, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE_CALL, "call.wav")
    names = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (released / "docs" / "python.md").read_text(), re.S)),
        names,
    )
    assert len(vadmux.read_audio("heard.wav")) == len(names["speech"])
