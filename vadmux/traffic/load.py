"""A live trunk's synthetic traffic: a bank of talkers, and the calls that they may be in."""

from dataclasses import dataclass
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.leg import BankAudio, LegBank
from vadmux.signalling.table import CallTable
from vadmux.traffic.calls import OfferedCalls, Traffic
from vadmux.trunk.base import Trunk
from vadmux.trunk.gating import WARM_UP_S
from vadmux.units import FRAME_RATE, Verdict

if TYPE_CHECKING:
    from vadmux.traffic.talkers import SyntheticTalkers


@dataclass(frozen=True)
class LoadStats:
    """The synthetic traffic now: the talkers in calls, and the calls offered if they come and go."""

    talkers: int
    activity: float
    follows_model: bool
    erlangs: float | None = None


class SyntheticLoad(LegBank):
    """A synthetic talker on every channel of a live trunk, as a bank of legs.

    They start when the line first comes up, and are then measured as the lab measures them. All of them are
    in calls, unless `change` or `offer_calls` says otherwise.
    """

    part = "traffic"
    gives_way = True

    def __init__(self, talkers: "SyntheticTalkers", trunk: Trunk) -> None:
        self._talkers, self._trunk = talkers, trunk
        self._in_call, self._frames = np.ones(trunk.channels, np.bool_), 0
        self._calls: OfferedCalls | None = None

    def offer_calls(self, table: CallTable, traffic: Traffic, seed: int) -> OfferedCalls:
        """From now on a talker speaks only while one of these calls has its channel."""
        self._in_call[:] = False
        self._calls = OfferedCalls(table, traffic, Random(f"calls {seed}"), self._connect)
        return self._calls

    def channels_in_calls(self) -> list[int]:
        channels: list[int] = np.flatnonzero(self._in_call).tolist()
        return channels

    def stats(self) -> LoadStats:
        erlangs = self._calls.traffic.erlangs if self._calls else None
        talkers = self._talkers
        return LoadStats(int(self._in_call.sum()), talkers.activity, talkers.follows_model, erlangs)

    def change(self, talkers: float | None, activity: float | None, erlangs: float | None) -> None:
        """Change those that are not None. A refusal changes nothing."""
        if (talkers if self._calls else erlangs) is not None:
            raise VadmuxError(
                f"a node started with {setting('erlangs')} changes those; any other, its talkers"
            )
        traffic = self._calls and erlangs is not None and Traffic(erlangs, self._calls.traffic.call_s)
        if talkers is not None:
            require_range("the talkers in calls", talkers, 0, len(self._in_call))
        if activity is not None:
            self._talkers.set_activity(activity)
        if talkers is not None:
            self._in_call[:] = np.arange(len(self._in_call)) < round(talkers)
        if self._calls and traffic:
            self._calls.change(traffic)
        self._trunk.note_new_load()

    def speak(self, frames: int, line_up: bool) -> BankAudio | None:
        if not (self._frames or line_up):
            return None
        if not self._frames or 0 <= WARM_UP_S * FRAME_RATE - self._frames < frames:
            self._trunk.start_measuring()
        self._frames += frames
        samples = self._talkers.speak(frames)[0]
        verdicts = np.full((frames, len(self._in_call)), Verdict.DETECT.value, np.uint8)
        if not self._in_call.all():
            np.copyto(samples, 0, where=~self._in_call)
            verdicts[:, ~self._in_call] = Verdict.BACKGROUND.value
        return BankAudio(samples, verdicts, self._in_call)

    def _connect(self, channel: int, in_call: bool) -> None:
        """The far end knows nothing of these calls, so only what is sent is reset."""
        self._in_call[channel] = in_call
        self._trunk.reset_sent(channel)
