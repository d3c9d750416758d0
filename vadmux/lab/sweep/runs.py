"""The two kinds of run in a sweep, and how a worker performs one."""

import base64
import dataclasses
import hashlib
import io
import typing
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from random import Random
from typing import Any, NamedTuple

import numpy as np

from vadmux import __version__
from vadmux.errors import VadmuxError, require_range
from vadmux.lab.blocks import in_blocks, joined
from vadmux.lab.detectors.scores import score
from vadmux.lab.flags import spans_of
from vadmux.lab.link.direction import Party
from vadmux.lab.link.simulate import SimulatedCall
from vadmux.lab.quality import pesq_score, stoi_score
from vadmux.lab.recording import Recording
from vadmux.lab.trunk import run as trunk
from vadmux.line import LineSettings, parse_outages
from vadmux.media.wav import WavWriter
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, SAMPLE_RATE, Figures, Flags, Samples
from vadmux.voice import VoiceSettings

CLIP_SECONDS = 8
MAX_LINK_SECONDS = 3600
MAX_DATA_BYTES = 100_000_000
# A search for the largest trunk costs about this many runs of one talker a bearer.
_SEARCH_COST = 20


@dataclass(frozen=True)
class LinkRun:
    """One call. With no `data_bytes` the writer never stops, and the call ends with the speech."""

    voice: VoiceSettings
    line: LineSettings
    seconds: float = 30.0
    data_bytes: int | None = None
    far_speech: bool = False
    score: bool = False

    def __post_init__(self) -> None:
        require_range("seconds", self.seconds, 1, MAX_LINK_SECONDS)
        require_range("data_bytes", self.data_bytes or 0, 0, MAX_DATA_BYTES)

    @property
    def talker_seconds(self) -> float:
        return self.seconds + (self.data_bytes or 0) / 5000

    def perform(self, recordings: list[Recording], wants_audio: bool) -> tuple[Figures, Samples]:
        recording, frames = recordings[self.line.seed % len(recordings)], round(self.seconds * FRAME_RATE)
        said = np.resize(recording.samples, frames * FRAME_SAMPLES)
        heard: list[Samples] = []
        flags: list[Flags] = []
        read_data: Callable[[int], bytes] = Random(self.line.seed).randbytes
        if self.data_bytes is not None:
            read_data = io.BytesIO(read_data(self.data_bytes)).read
        on_heard = heard.append if wants_audio or self.score else None
        near, far = Party(in_blocks(said), read_data, on_heard, on_flags=flags.append), Party()
        if self.far_speech:
            other = recordings[(self.line.seed + 1) % len(recordings)].samples
            far = Party(in_blocks(np.resize(np.roll(other, len(other) // 2), len(said))))
        figures = SimulatedCall(near, far, self.voice, self.line).run(run_on=self.data_bytes is not None)
        figures["total_delay_ms"] = figures.pop("delay_ms")
        figures["gain"] = 1 / share if (share := figures["speech_share"]) else None
        if recording.labelled:
            figures |= score(np.concatenate(flags), spans_of(np.resize(recording.speech, frames))).figures()
        if self.score:
            figures |= {"pesq": None, "stoi": None}
            with suppress(VadmuxError):  # too little speech
                figures |= {"pesq": pesq_score(said, joined(heard)), "stoi": stoi_score(said, joined(heard))}
        return figures, joined(heard)


class TrunkStudy:
    """A trunk with a given number of talkers, or with as many as keep within `max_freezeout`."""

    def __init__(self, max_freezeout: float | None = None, **settings: Any) -> None:
        if "bearers" not in settings or ("talkers" in settings) == (max_freezeout is not None):
            raise VadmuxError("a trunk needs bearers, and either talkers or max_freezeout")
        require_range("max_freezeout", max_freezeout or 0, 0, 0.5)
        self._max_freezeout = max_freezeout
        self._run = trunk.TrunkRun(**{"talkers": settings["bearers"], **settings})
        cost = 1 if max_freezeout is None else _SEARCH_COST
        self.talker_seconds = self._run.talkers * self._run.seconds * cost

    def perform(self, recordings: list[Recording], wants_audio: bool) -> tuple[Figures, Samples]:
        keep = [0] * wants_audio
        if self._max_freezeout is None:
            result = trunk.run_trunk(self._run, recordings, keep)
        else:
            result = trunk.most_talkers(self._run, recordings, self._max_freezeout, keep)
        figures: Figures = dict(result.figures)
        figures["measured_activity"] = figures.pop("activity")
        return figures, joined(list(result.heard.values()))


_SETTINGS_OF = {"link": (LinkRun, VoiceSettings, LineSettings), "trunk": (trunk.TrunkRun,)}
# The type of each setting that an experiment may give, by kind.
KINDS = {
    kind: {
        name: hint
        for settings in classes
        for name, hint in typing.get_type_hints(settings).items()
        if name not in ("voice", "line", "seed", "detector_settings")
    }
    for kind, classes in _SETTINGS_OF.items()
}
KINDS["link"]["outages"] = list[str]
KINDS["trunk"]["max_freezeout"] = float


def defaults(kind: str) -> dict[str, object]:
    fields = (field for settings in _SETTINGS_OF[kind] for field in dataclasses.fields(settings))
    return {
        each.name: each.default
        for each in fields
        if each.name in KINDS[kind] and each.default is not dataclasses.MISSING
    }


def make_run(kind: str, settings: Mapping[str, Any]) -> LinkRun | TrunkStudy:
    """Raises if the settings are wrong."""
    own = {name: value for name, value in settings.items() if not name.startswith("set.")}
    own["detector_settings"] = {name[4:]: value for name, value in settings.items() if name not in own}
    if kind == "trunk":
        return TrunkStudy(**own)
    own["outages"] = parse_outages(own.get("outages"))
    voice, line = (
        {field.name: own.pop(field.name) for field in dataclasses.fields(part) if field.name in own}
        for part in (VoiceSettings, LineSettings)
    )
    return LinkRun(VoiceSettings(**voice), LineSettings(**line), **own)


def digest(recordings: list[Recording]) -> str:
    hashed = hashlib.sha256()
    for recording in recordings:
        hashed.update(recording.samples.tobytes() + recording.speech.tobytes() + bytes([recording.labelled]))
    return hashed.hexdigest()


class Task(NamedTuple):
    kind: str
    settings: dict[str, Any]
    wants_clip: bool
    version: str


class Outcome(NamedTuple):
    """`clip` is a WAV file in base64."""

    figures: Figures
    error: str = ""
    clip: str = ""


def perform(task: Task, recordings: list[Recording]) -> Outcome:
    """What a worker does. A failure is an outcome like any other."""
    if task.version != __version__:
        return Outcome({}, f"a worker has vadmux {__version__}, not {task.version}")
    try:
        figures, heard = make_run(task.kind, task.settings).perform(recordings, task.wants_clip)
    except Exception as error:
        return Outcome(
            {}, str(error) if isinstance(error, VadmuxError) else f"{type(error).__name__}: {error}"
        )
    file = io.BytesIO()
    if task.wants_clip:
        with WavWriter(file) as wav:
            wav.write(heard[: CLIP_SECONDS * SAMPLE_RATE])
    return Outcome(figures, "", base64.b64encode(file.getvalue()).decode())
