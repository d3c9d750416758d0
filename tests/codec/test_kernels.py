"""What the compiler makes of the kernels, and the cache that keeps it."""

import os
import platform
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

from testbed.places import ROOT
from vadmux.api.link import simulate
from vadmux.codec import adpcm, comfort, qmf
from vadmux.detect import gate
from vadmux.detect.robust import features as spectral_features
from vadmux.detect.stepsize import features as coder_features
from vadmux.detect.trained import network
from vadmux.jit import bank_kernel
from vadmux.lanes import WIDTH, load, store
from vadmux.voice import SpeechSender, VoiceSettings
from vadmux.wire import frame

# Packed arithmetic on x86, or on four lanes at a time on ARM.
VECTOR = re.compile(r"\bv?(?:mulps|addps|psll[dv]d?|paddd|pcmpgtd)\b|\bv\d+\.4s\b|\.4s\s")
SCALAR_FLOAT = re.compile(r"\bv?(?:mul|div)s[sd]\b")


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "aarch64", "arm64"), reason="reads x86 or ARM code")
@pytest.mark.parametrize(
    "kernel",
    [
        qmf._filter,
        qmf._filter_one,
        adpcm._code,
        coder_features._listen,
        spectral_features._listen,
        network._recur,
        gate._widen,
        comfort._add_noise,
        frame._pack,
    ],
    ids=lambda kernel: kernel.__name__,
)
def test_kernels_use_vector_instructions(kernel):
    simulate(np.zeros(240, np.float32))
    SpeechSender(VoiceSettings("robust"), 2).process(np.zeros((2400, 2), np.float32))
    # Code from the cache cannot be read back.
    fresh = bank_kernel(kernel.py_func)
    fresh._cache.disable()
    fresh.compile(kernel.signatures[0])
    code = fresh.inspect_asm(kernel.signatures[0])
    assert len(VECTOR.findall(code)) > len(SCALAR_FLOAT.findall(code))
    assert not re.search(r"\bv?fn?m(add|sub|la|ls)", code), "a fused multiply-add rounds differently"


@bank_kernel
def _double_first_row(array):
    for group in range(-(-array.shape[1] // WIDTH)):
        store(array, 0, group, load(array, 0, group) * 2.0)


@pytest.mark.parametrize("channels", [1, WIDTH - 1, WIDTH, WIDTH + 1, 2 * WIDTH + 1])
def test_a_vector_never_reaches_past_the_last_channel(channels):
    array = np.ones((2, channels), np.float32)
    _double_first_row(array)
    assert array.tolist() == [[2] * channels, [1] * channels]


@pytest.mark.slow
def test_a_cache_that_is_cold_damaged_or_unwritable_costs_only_time(tmp_path):
    program = (
        "import numpy as np; from vadmux.detect.papers.filters import HighPass;"
        "print(HighPass(100, 8000).process(np.ones((1, 4), np.float32)).sum().round(3))"
    )

    def compiles(cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        done = subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
        assert done.stdout == "3.178\n", done.stderr
        return "Compiling kernels" in done.stderr

    assert [compiles(tmp_path), compiles(tmp_path)] == [True, False]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(b"damaged")
    assert compiles(tmp_path)
    for path in tmp_path.rglob("*.nb?"):
        path.unlink()
        path.mkdir()  # nothing can be written under this name now, even by root
    assert compiles(tmp_path)


@pytest.mark.slow
def test_a_change_in_an_inlined_file_compiles_its_callers_again(tmp_path):
    shutil.copytree(ROOT / "vadmux", tmp_path / "vadmux", ignore=shutil.ignore_patterns("__pycache__"))
    program = (
        "from vadmux.voice import SpeechSender, VoiceSettings;"
        "print(SpeechSender(VoiceSettings('always')).lead_in(2)[0][0].tobytes().hex()[1:16])"
    )

    def first_marker():
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", program]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return done.stdout.strip(), "Compiling kernels" in done.stderr

    assert [first_marker(), first_marker()] == [("4b1e6d238f5a70c", True), ("4b1e6d238f5a70c", False)]
    marker = tmp_path / "vadmux" / "wire" / "marker.py"
    marker.write_text(marker.read_text().replace("_A70C", "_A70D"))
    assert first_marker() == ("4b1e6d238f5a70d", True)
