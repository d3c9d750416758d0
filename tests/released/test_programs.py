"""The programs that each release showed its users run on this version."""

import re
import shutil
import subprocess
import sys

import pytest

import vadmux
from testbed.places import ROOT
from tests.released.releases import FIRST, LATEST, SECOND, checked_out, run_from
from vadmux.media.sample import SAMPLE_CALL

PRINTED_BY_THE_LATEST_EXAMPLES = {
    "live_call": "sent in the silences\nspeech took",
    "overload_a_trunk": "20 talkers: freeze-out",
    "own_detector": "own_detector:Loud: 1",
    "priority_talkers": "Priority: 0 clips of urgent talkers",
    "send_a_file": "bytes arrived intact",
    "stream_blocks": "...###",
}


@pytest.mark.parametrize(
    "commit", [LATEST, *(pytest.param(each, marks=pytest.mark.slow) for each in (FIRST, SECOND))]
)
def test_the_programs_in_its_manual_still_run(commit, tmp_path, monkeypatch):
    manual = (checked_out(commit) / "docs" / "python.md").read_text()
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLE_CALL, "call.wav")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", manual, re.S)), names)
    assert len(vadmux.read_audio("heard.wav")) == len(names["speech"])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "printed"), PRINTED_BY_THE_LATEST_EXAMPLES.items())
def test_its_examples_still_run(name, printed, tmp_path):
    command = [sys.executable, "-B", checked_out(LATEST) / "examples" / f"{name}.py"]
    done = subprocess.run(command, capture_output=True, text=True, **run_from(ROOT) | {"cwd": tmp_path})
    assert done.returncode == 0, done.stderr
    assert printed in done.stdout
