"""A trunk's node: where each talker's audio comes from, and where what is heard goes."""

import secrets
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.lanes import WIDTH
from vadmux.link.session import Arrival
from vadmux.node.endpoint import Node
from vadmux.node.settings import NodeSettings
from vadmux.node.trunk.end import TrunkEnd
from vadmux.trunk.counters import Sums
from vadmux.trunk.gating import WARM_UP_S
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.receiver import TrunkHeard
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Bytes, Flags, Samples, Verdict
from vadmux.voice import VoiceSettings

MAX_RECORDINGS = 64
_DETECT, _BACKGROUND = Verdict.DETECT.value, Verdict.BACKGROUND.value


class Crowd(Protocol):
    """Made-up talkers, as the simulator has them."""

    activity: float
    follows_model: bool

    def speak(self, frames: int) -> tuple[Samples, Flags]: ...
    def set_activity(self, activity: float) -> None: ...


@dataclass(frozen=True)
class TrunkSettings:
    """`saved` has each talker to record, with its file."""

    plan: TrunkPlan
    crowd: Crowd | None = None
    saved: tuple[tuple[int, str], ...] = ()

    def __post_init__(self) -> None:
        require_range("the number of talkers to save", len(self.saved), 0, MAX_RECORDINGS)
        for talker, _ in self.saved:
            require_range("the talker to save", talker, 0, self.plan.talkers - 1)


class TrunkNode(Node):
    """A talker's audio is the console's microphone, or else its RTP, or else the crowd's."""

    def __init__(self, settings: NodeSettings, trunk: TrunkSettings, cleanup: AsyncExitStack) -> None:
        if settings.voice.bands != 2:
            raise VadmuxError("a trunk needs the two-band coder")
        self.plan, self.crowd, self._saved = trunk.plan, trunk.crowd, trunk.saved
        self.trunk_end = TrunkEnd(self.plan, settings.voice, settings.dialler, secrets.randbits(32))
        super().__init__(settings, cleanup, self.trunk_end, self.plan.talkers)
        # Only so many of the crowd are heard.
        self.crowd_talkers = self.plan.talkers if self.crowd else 0
        self.on_sent: list[Callable[[], None]] = []
        self.on_heard: list[Callable[[TrunkHeard], None]] = []
        self._crowd_frames = 0
        self._unmeasured = Sums()
        warm_up(settings.voice, self.plan.talkers)

    def set_load(self, talkers: float | None = None, activity: float | None = None) -> None:
        if not self.crowd:
            raise VadmuxError(f"this node plays no load; start it with {setting('speech')}")
        if talkers is not None:
            require_range("the talkers in calls", talkers, 0, self.plan.talkers)
        if activity is not None:
            self.crowd.set_activity(activity)
        self.crowd_talkers = self.crowd_talkers if talkers is None else round(talkers)
        self.trunk_end.counters.forget_recent()

    def figures(self) -> dict[str, object]:
        end = self.trunk_end
        return super().figures() | {
            "talkers": self.plan.talkers,
            "bearers": self.plan.bearers,
            **end.counters.sums.since(self._unmeasured).shares(self.plan),
            "clips": sum(end.counters.clip_counts),
            "control_words_lost": end.terminal.words_lost,
            "late_tick_share": self.pacer.late_ticks / max(self.pacer.ticks, 1),
        }

    def _start(self) -> None:
        self.listeners += [(talker, self._record(path).write) for talker, path in self._saved]

    def _tick(self, frames: int, now: float) -> None:
        # Sending comes first, since the far end is waiting for it.
        self._move_data()
        most = self.trunk_end.piece_periods * PERIOD_FRAMES
        for done in range(0, frames, most):
            self._send(min(most, frames - done), now)
        dropped_before = self.trunk_end.periods_dropped
        pieces = self.trunk_end.receive(self.link.receive(now), frames)
        if (dropped := self.trunk_end.periods_dropped - dropped_before) and self.rtp and self.rtp.sender:
            self.rtp.sender.skip(dropped * PERIOD_FRAMES)
        for heard in pieces:
            self._play(heard)
        self._watch_line(frames)

    def _send(self, frames: int, now: float) -> None:
        self.link.send(self.trunk_end.transmit(frames, *self._speech(frames)), now)
        for watcher in self.on_sent:
            watcher()

    def _play(self, heard: TrunkHeard) -> None:
        if self.rtp and self.rtp.sender:
            self.rtp.write(heard.samples)
        for talker, listener in self.listeners:
            listener(heard.samples[:, talker].copy())
        for watcher in self.on_heard:
            watcher(heard)

    def _speech(self, frames: int) -> tuple[Samples | None, Bytes | None, int]:
        """What `transmit` takes."""
        samples, verdicts = self._crowd_speech(frames)
        with_audio = 0 if samples is None else self.crowd_talkers
        if self.rtp and (pulled := self.rtp.pull(frames)):
            calls, call_verdicts, live = pulled
            with_audio += int(np.count_nonzero(live[with_audio:]))
            if samples is None or verdicts is None:
                samples, verdicts = calls, call_verdicts
            else:
                samples[:, live], verdicts[:, live] = calls[:, live], call_verdicts[:, live]
        for talker, microphone in self.microphones.items():
            if samples is None or verdicts is None:
                samples = np.zeros((frames * FRAME_SAMPLES, self.talkers), np.float32)
                verdicts, with_audio = (
                    np.full((frames, self.talkers), _BACKGROUND, np.uint8),
                    len(self.microphones),
                )
            spoken = microphone.pull(frames, line_up=True)
            samples[:, talker], verdicts[:, talker] = (
                (0, _BACKGROUND) if spoken is None else (spoken, _DETECT)
            )
        return (None, None, 0) if self.muted else (samples, verdicts, with_audio)

    def _crowd_speech(self, frames: int) -> tuple[Samples, Bytes] | tuple[None, None]:
        """It waits for the line, and is then measured as the simulator measures it."""
        if not (self.crowd and (self._crowd_frames or self.end.line_up)):
            return None, None
        if not self._crowd_frames or 0 <= WARM_UP_S * FRAME_RATE - self._crowd_frames < frames:
            self._unmeasured = self.trunk_end.counters.sums
            self.trunk_end.counters.forget_recent()
        self._crowd_frames += frames
        samples, verdicts = self.crowd.speak(frames)[0], np.zeros((frames, self.talkers), np.uint8)
        samples[:, self.crowd_talkers :], verdicts[:, self.crowd_talkers :] = 0, _BACKGROUND
        return samples, verdicts


def warm_up(voice: VoiceSettings, talkers: int) -> None:
    """Load or compile every kernel now, so that none holds up the clock. Small banks have their own."""
    talkers = min(talkers, WIDTH)
    end = TrunkEnd(TrunkPlan(talkers, 1), voice, True, 0)
    end.terminal.assume_agreement(100)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, (PERIOD_FRAMES * FRAME_SAMPLES, talkers))
    for tick in range(8):
        line = end.transmit(PERIOD_FRAMES, noise.astype(np.float32) if tick else None, None, talkers)
        list(end.receive([Arrival(0, line)], PERIOD_FRAMES))
