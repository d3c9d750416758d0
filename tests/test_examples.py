import ctypes.util
import subprocess
import sys

import pytest

from testbed.places import ROOT
from tests.support import need

EXPECTED = {
    "codec2_trunk.py": "wrote codec2.wav from 3.2 kbps",
    "live_call.py": "sent in the silences\nspeech took",
    "overload_a_trunk.py": "20 talkers: freeze-out",
    "own_detector.py": "own_detector:Loud: 1",
    "priority_talkers.py": "Priority: 0 clips of urgent talkers",
    "send_a_file.py": "bytes arrived intact",
    "stream_blocks.py": "...###",
}


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_each_example_runs_as_it_stands(example, tmp_path):
    if example.name == "codec2_trunk.py":
        need(ctypes.util.find_library("codec2"), "libcodec2")
    done = subprocess.run([sys.executable, "-B", example], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert EXPECTED[example.name] in done.stdout
