"""The two kinds of run in a sweep, and how a worker performs one."""

import base64
import dataclasses
import io
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, NamedTuple

import numpy as np

from vadmux import __version__
from vadmux.config.effect import without_effect
from vadmux.config.option import REQUIRED, declared
from vadmux.config.sweep import KINDS, CallRunOptions
from vadmux.errors import VadmuxError
from vadmux.lab.blocks import in_blocks, joined
from vadmux.lab.detectors.scores import score
from vadmux.lab.echo import Echo
from vadmux.lab.link.direction import Party
from vadmux.lab.link.simulate import SimulatedCall
from vadmux.lab.quality import SCORES, rating_figures, speech_scores
from vadmux.lab.sweep.material import Excerpt, Material, stretch_of
from vadmux.lab.trunk.plot import draw_trunk
from vadmux.lab.trunk.run import run_trunk
from vadmux.lab.trunk.search import LONGEST_SURVEY_S, SURVEY_TALKERS, most_talkers, refuse_calls_in_search
from vadmux.lab.trunk.settings import TrunkRun
from vadmux.lab.trunk.tables import write_clips, write_trace
from vadmux.line import LineSettings
from vadmux.media.flags import spans_of
from vadmux.media.wav import WavWriter
from vadmux.traffic.noise import Noise
from vadmux.units import FRAME_RATE, SAMPLE_RATE, Figures, Flags, Samples
from vadmux.voice import VoiceSettings

CLIP_SECONDS = 8
# Lets an axis of noises have a point with none.
NO_NOISE = "none"
# About the most talkers for each bearer that a search comes to.
_MOST_GAIN = 5
# The settings that ask for a file of each trunk run, and its name.
DETAILS = {"trace": "trace.csv", "clips": "clips.csv", "plot": "plot.png"}
_WRITERS: dict[str, Callable[..., None]] = {
    "trace": write_trace,
    "clips": write_clips,
    "plot": partial(draw_trunk, kind="png"),
}


class Performed(NamedTuple):
    """The result of one run in a worker: its figures, one talker's audio, and any files of details."""

    figures: dict[str, float | str | None]
    said: Samples
    heard: Samples
    details: Mapping[str, bytes] = {}


@dataclass(frozen=True)
class LinkRun(CallRunOptions):
    """One simulated call of a sweep. With no `data_bytes`, data is sent until the speech ends."""

    voice: VoiceSettings
    line: LineSettings
    echo: Echo

    def without_effect(self) -> dict[str, str]:
        """Each setting that can change no figure of this run, and why."""
        # A call with data to finish runs on after its speech.
        seconds = math.inf if self.data_bytes else self.seconds + self.line.delay_ms / 1000
        return without_effect(
            self, self.voice, self.line, self.echo, has_data=self.data_bytes != 0, run_seconds=seconds
        )

    def _stretch(self, material: Material, far: bool) -> Excerpt:
        seed = self.line.seed
        stretch = stretch_of(material.recordings, seed + far, round(self.seconds * FRAME_RATE), shifted=far)
        if self.noise is None or self.snr is None:
            return stretch
        return stretch.in_noise(Noise(material.noise(self.noise), self.snr, seed), take=far)

    @property
    def talker_seconds(self) -> float:
        return self.seconds + (self.data_bytes or 0) / 5000

    def perform(self, material: Material, wants_audio: bool) -> Performed:
        own = self._stretch(material, far=False)
        heard: list[Samples] = []
        said: list[Samples] = []
        flags: list[Flags] = []
        read_data: Callable[[int], bytes] = Random(self.line.seed).randbytes
        if self.data_bytes is not None:
            read_data = io.BytesIO(read_data(self.data_bytes)).read
        on_heard = heard.append if wants_audio or self.score else None
        near, far = (
            Party(in_blocks(own.samples), read_data, on_heard, on_flags=flags.append, on_said=said.append),
            Party(),
        )
        sources = own.columns("recording")
        if self.far_speech:
            other = self._stretch(material, far=True)
            far, sources = Party(in_blocks(other.samples)), sources | other.columns("far_recording")
        call = SimulatedCall(near, far, self.voice, self.line, self.echo if self.far_speech else None)
        figures = call.run(run_on=self.data_bytes is not None)
        reference = joined(said)[: len(own.samples)] if said else own.samples
        figures["total_delay_ms"] = figures.pop("delay_ms")
        figures["gain"] = 1 / share if (share := figures["speech_share"]) else None
        if own.recording.labelled:
            figures |= score(np.concatenate(flags), spans_of(own.speech)).figures()
        if self.score:
            figures |= dict.fromkeys(SCORES)
            with suppress(VadmuxError):  # too little speech
                figures |= speech_scores(reference, joined(heard), own.speech, np.concatenate(flags))
            figures |= rating_figures(figures, figures["total_delay_ms"] or 0)
        return Performed({**sources, **figures}, own.samples, joined(heard))


class TrunkStudy:
    """A trunk with a given number of talkers, or with as many as keep within its limits."""

    def __init__(
        self, max_freezeout: float | None = None, max_speech_lost: float | None = None, **settings: Any
    ) -> None:
        self._searching = max_freezeout is not None or max_speech_lost is not None
        if self._searching:
            refuse_calls_in_search(settings.get("erlangs"))
        if not {"bearers", "line_kbps"} & set(settings) or ("talkers" in settings) == self._searching:
            raise VadmuxError(
                "a trunk needs bearers or line_kbps, and either talkers or max_freezeout or max_speech_lost"
            )
        self._max_freezeout, self._max_speech_lost = max_freezeout, max_speech_lost
        self._details = [name for name in DETAILS if settings.pop(name, False)]
        self._given, self._noise = set(settings), settings.get("noise")
        self._run = TrunkRun(**{"talkers": settings.get("bearers", 1), **settings})
        talkers = self._run.plan().bearers if self._searching else self._run.talkers
        self.talker_seconds = talkers * self._run.seconds * (1 + self._run.duplex)
        if self._searching:
            self.talker_seconds = _MOST_GAIN * self.talker_seconds + SURVEY_TALKERS * LONGEST_SURVEY_S

    def without_effect(self) -> dict[str, str]:
        return self._run.without_effect(self._searching)

    def made_from(self, material: Material) -> TrunkRun:
        """With the contents of its files in place of their names, since a worker may have no such files."""
        timing = None if self._run.timing is None else material.timings[str(self._run.timing)]
        noise = None if self._noise is None else material.noise(self._noise)
        return dataclasses.replace(self._run, timing=timing, noise=noise)

    def perform(self, material: Material, wants_audio: bool) -> Performed:
        run, keep, traced = self.made_from(material), [0] * wants_audio, bool(self._details)
        if self._searching:
            result = most_talkers(
                run, material.recordings, self._max_freezeout, keep, self._max_speech_lost, traced
            )
        else:
            result = run_trunk(run, material.recordings, keep, trace=traced)
        # A cell holds one number, so each talker's own rate is left out, and so are names.
        figures: Figures = {
            name: value for name, value in result.figures.items() if not isinstance(value, list | str)
        }
        if not run.reports_data_delay:
            figures = {
                name: value
                for name, value in figures.items()
                if "data_delay_ms" not in name and "data_latency" not in name
            }
        if not run.sends_data:
            figures = {name: value for name, value in figures.items() if "data_round_trip" not in name}
        figures["measured_activity"] = figures.pop("activity")
        figures["total_delay_ms"] = (
            figures.pop("delay_ms") if "delay_ms" in self._given else figures["delay_ms"]
        )
        details = {}
        for name in self._details:
            _WRITERS[name](result, file := io.BytesIO())
            details[name] = file.getvalue()
        said, heard = (joined(list(audio.values())) for audio in (result.said, result.heard))
        return Performed({**figures}, said, heard, details)


def defaults(kind: str) -> dict[str, object]:
    """What each setting of an experiment is, unless its file says otherwise."""
    classes = (TrunkRun,) if kind == "trunk" else (LinkRun, VoiceSettings, LineSettings, Echo)
    options = (option for each in classes for option in declared(each).values())
    return {
        each.name: each.default
        for each in options
        if each.name in KINDS[kind] and each.default is not REQUIRED
    }


def make_run(kind: str, settings: Mapping[str, Any]) -> LinkRun | TrunkStudy:
    """Raises if the settings are wrong."""
    own = {name: value for name, value in settings.items() if not name.startswith("set.")}
    own["detector_settings"] = {name[4:]: value for name, value in settings.items() if name not in own}
    for name, option in KINDS[kind].items():
        if option.parse and name in own:
            own[name] = option.parse(own[name])
    if own.get("noise") == NO_NOISE:
        own["noise"] = own["snr"] = None
    if (own.get("noise") is None) != (own.get("snr") is None):
        raise VadmuxError('noise and snr go together, as in noise = "white" and snr = 10')
    if kind == "trunk":
        return TrunkStudy(**own)
    voice, line, echo = (
        {field.name: own.pop(field.name) for field in dataclasses.fields(part) if field.name in own}
        for part in (VoiceSettings, LineSettings, Echo)
    )
    return LinkRun(VoiceSettings(**voice), LineSettings(**line), Echo(**echo), **own)


class Task(NamedTuple):
    """One run as it is sent to a worker, which must have the same `version` of vadmux."""

    kind: str
    settings: dict[str, Any]
    wants_clip: bool
    version: str


class RunOutcome(NamedTuple):
    """What a worker sends back for one run: its figures, or else an error.

    `clip` is what was heard and `original` what was said, each a WAV file in base64.
    `details` has the content of each file in DETAILS that was asked for.
    """

    figures: dict[str, float | str | None]
    error: str = ""
    clip: str = ""
    original: str = ""
    details: Mapping[str, bytes] = {}


def _clip(samples: Samples) -> str:
    with WavWriter(file := io.BytesIO()) as wav:
        wav.write(samples[: CLIP_SECONDS * SAMPLE_RATE])
    return base64.b64encode(file.getvalue()).decode()


def perform(task: Task, material: Material) -> RunOutcome:
    """What a worker does. A failure is an outcome like any other."""
    if task.version != __version__:
        return RunOutcome({}, f"a worker has vadmux {__version__}, not {task.version}")
    try:
        figures, said, heard, details = make_run(task.kind, task.settings).perform(material, task.wants_clip)
    except Exception as error:
        return RunOutcome(
            {}, str(error) if isinstance(error, VadmuxError) else f"{type(error).__name__}: {error}"
        )
    clip, original = (_clip(heard), _clip(said)) if task.wants_clip else ("", "")
    return RunOutcome(figures, "", clip, original, details)
