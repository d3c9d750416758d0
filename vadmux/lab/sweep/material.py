"""What a sweep's runs are made from, and digests that tell when any of it has changed."""

import hashlib
import inspect
import math
import secrets
import sys
import sysconfig
import typing
from collections.abc import Mapping, Sequence
from modulefinder import ModuleFinder
from pathlib import Path
from typing import NamedTuple

import numpy as np

from vadmux.detect.names import BUILT_IN, detector_class
from vadmux.lab.trunk.settings import ORACLE
from vadmux.plugins import Plugin, is_importable, is_plugin, load_plugin
from vadmux.traffic.noise import Noise, active_level
from vadmux.traffic.recording import Recording
from vadmux.traffic.timing import Timing
from vadmux.trunk import policy
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Flags, Samples


class Material(NamedTuple):
    """The audio and talk patterns that a sweep's runs share.

    `timings` and recorded `noises` are keyed by the names that the experiment gives them.
    """

    recordings: list[Recording]
    timings: dict[str, Timing]
    noises: Mapping[str, Samples] = {}

    def noise(self, name: str) -> "str | Samples":
        return self.noises.get(name, name.lower())

    def digest(self) -> str:
        hashed = hashlib.sha256()
        for recording in self.recordings:
            hashed.update(repr((recording.name, recording.labelled, len(recording.speech))).encode())
            hashed.update(recording.samples.tobytes())
            hashed.update(recording.speech.tobytes())
            if not recording.labelled:
                hashed.update(b"with its background")  # rows made with silent pauses must not be resumed
        hashed.update(repr({name: timing.digest() for name, timing in self.timings.items()}).encode())
        for name, samples in self.noises.items():
            hashed.update(repr((name, len(samples))).encode() + samples.tobytes())
        return hashed.hexdigest()


class Excerpt(NamedTuple):
    """Part of a recording, which starts again if it runs out."""

    recording: Recording
    first_frame: int
    samples: Samples
    speech: Flags

    def in_noise(self, noise: Noise, take: int) -> "Excerpt":
        """The SNR is set on the whole recording, since a stretch may hold no speech."""
        level = active_level(self.recording.samples, self.recording.speech)
        return self._replace(samples=noise.mixed_at(self.samples, level, take))

    def columns(self, name: str) -> dict[str, float | str]:
        start_s, end_s = self.first_frame / FRAME_RATE, (self.first_frame + len(self.speech)) / FRAME_RATE
        # A file name may hold bytes that are not text.
        shown = self.recording.name.encode(errors="replace").decode()
        return {name: shown, f"{name}_start_s": start_s, f"{name}_end_s": end_s}


def stretch_of(recordings: Sequence[Recording], seed: int, frames: int, shifted: bool = False) -> Excerpt:
    """Consecutive seeds go round the recordings, in a fixed shuffle, and then on to other parts of each.

    A `shifted` stretch starts half a recording later, so that two ends never speak in unison.
    """
    lap, index = divmod(seed, len(recordings))
    recording = recordings[np.random.default_rng(0).permutation(len(recordings))[index]]
    length = len(recording.speech)
    count = math.ceil(length / frames)
    first = (
        int(np.random.default_rng(index).permutation(count)[lap % count])
        * (length - frames)
        // max(count - 1, 1)
    )
    first = (first + length // 2 * shifted) % length
    rows = (first + np.arange(frames)) % length
    return Excerpt(
        recording,
        first,
        recording.samples.reshape(length, FRAME_SAMPLES)[rows].ravel(),
        recording.speech[rows],
    )


def detector_digest(name: str | None) -> str:
    if name is None or name in (*BUILT_IN, ORACLE):
        return ""
    return _source_digest(name.target if isinstance(name, Plugin) else detector_class(name))


def policy_digest(name: str | None) -> str:
    if name is None or name in policy.BUILT_IN:
        return ""
    return _source_digest(load_plugin(f"policy {name!r}", name))


def codec_digest(name: str | None) -> str:
    return _source_digest(load_plugin(f"codec {name!r}", name)) if name and is_plugin(name) else ""


def _source_digest(own: typing.Any) -> str:
    """Of a user's own class: its file, and the files of its own folder or package that it imports.

    Nothing shows whether an object, or a notebook's class, has changed. Its digest is new every time.
    """
    if not is_importable(own):
        return secrets.token_hex()
    hashed = hashlib.sha256()
    for module in dict.fromkeys(kind.__module__ for kind in own.__mro__):
        if module.partition(".")[0] not in ("vadmux", *sys.stdlib_module_names):
            for path in _own_files(module):
                hashed.update(path.read_bytes())
    return hashed.hexdigest()


def _own_files(module: str) -> list[Path]:
    file = Path(inspect.getfile(sys.modules[module])).resolve()
    root = file.parents[module.count(".") + (file.stem == "__init__")]
    files = {file, *(root / module.partition(".")[0]).rglob("*.py")}
    if root != Path(sysconfig.get_path("purelib")).resolve() and file.suffix == ".py":
        finder = ModuleFinder([str(root)], excludes=["vadmux"])
        finder.run_script(str(file))
        files |= {
            Path(path) for found in finder.modules.values() if (path := getattr(found, "__file__", None))
        }
    return sorted(files)
