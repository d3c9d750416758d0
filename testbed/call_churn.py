"""Calls come and go on real terminals, through outages and restarts, on a simulated clock.

Half of the calls are loud and half are silent, and a free channel has a loud synthetic talker. So any sound
that reaches the phone of a silent call is crosstalk.
"""

from random import Random
from typing import NamedTuple

import numpy as np

from vadmux.call.terminal import CallTerminal
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.signalling.calls import Call, CallEvent, Cause, Parties, Step
from vadmux.signalling.control import CallControl
from vadmux.terminal import Speech
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import TICK_FRAMES, Verdict
from vadmux.voice import VoiceSettings

_TICK_S, _BLOCK_TICKS, _GIVE_UP_S = 0.01, 2, 0.4
_HUM = (0.3 * np.sin(2 * np.pi * np.arange(240) / 24)).astype(np.float32)[:, None]
_AUDIBLE = 0.003


class ChurnCounts(NamedTuple):
    """What a run found. The first two must be 0, and the last two show that the phones were listening."""

    channels_leaked: int
    blocks_of_another_call: int
    silent_blocks: int
    loud_blocks: int


class _End:
    """One node's terminal and call control, joined as the SIP gateway joins them."""

    def __init__(self, plan: TrunkPlan | None, dialler: bool, epoch: int, tally: list[int]) -> None:
        voice = VoiceSettings("always")
        self.terminal = (
            TrunkTerminal(plan, voice, dialler, epoch, signalling=True)
            if plan
            else CallTerminal(voice, dialler, epoch, signalling=True)
        )
        self.control = CallControl(self.terminal.channels, dialler, _GIVE_UP_S)
        self.control.watch(self._take)
        self.calls: list[Call] = []
        self._listening: list[Call] = []
        self._signalling: object = None
        self._tally, self._has_synthetic_talkers = tally, plan is not None

    def send(self) -> bytes:
        loud = np.full(self.terminal.channels, self._has_synthetic_talkers and self.terminal.line_up)
        loud[self.control.reserved] = False
        for call in self.calls:
            loud[call.channel] = call.parties.called == "loud"
        verdicts = np.tile(np.where(loud, Verdict.DETECT, Verdict.BACKGROUND), (len(_HUM) // 24, 1))
        speech = Speech(_HUM * loud, verdicts.astype(np.uint8), len(loud))
        return self.terminal.transmit(_BLOCK_TICKS * TICK_FRAMES, speech).line

    def receive(self, arrivals: list[Arrival], now_s: float) -> None:
        for played in self.terminal.receive(arrivals, _BLOCK_TICKS * TICK_FRAMES):
            for call in self._listening:
                audible = bool(np.abs(played.samples[:, call.channel]).max(initial=0) > _AUDIBLE)
                if call.parties.called == "loud":
                    self._tally[2] += audible
                else:
                    self._tally[not audible] += 1
        self.control.tick(now_s, self.terminal.line_up)
        signalling = self.terminal.data.signalling
        assert signalling
        if signalling is not self._signalling:
            self._signalling = signalling
            self.control.begin_session(signalling.write)
        self.control.receive(signalling.read())

    def _take(self, event: CallEvent) -> None:
        call = event.call
        if event.step in (Step.SEIZED, Step.PROCEEDING, Step.ENDED):
            self.calls = [each for each in self.calls if each is not call] + [call] * (not call.cause)
            self._listening = [each for each in self._listening if each is not call]
            if call.channel is not None:
                self.terminal.reset(call.channel)
        else:  # the phone answers at once, which is the hardest case
            self._listening.append(call)
            self.control.answer(call)


def churn(seed: int) -> ChurnCounts:
    """Place and clear calls at random. One seed in four runs a single call, and the rest a trunk."""
    random, tally = Random(seed), [0, 0, 0]
    plan = TrunkPlan(4, 3) if seed % 4 else None
    settings = LineSettings(delay_ms=random.choice([0, 20, 40, 150]))
    lines = [RelayDirection(settings, side, plan.bearers if plan else 1) for side in (0, 1)]
    ends = [_End(plan, side == 0, side + 1, tally) for side in (0, 1)]
    down_until, block = [0, 0], 0
    while block < 200 or (block < 1000 and _leaked(ends)):
        block += 1
        now_s, side, luck = block * _BLOCK_TICKS * _TICK_S, random.randrange(2), random.random()
        if block >= 200 - 1:
            ends[side].control.end_all(Cause.HUNG_UP)
        elif luck < 0.2:
            ends[side].control.place(Parties(random.choice(["loud", "silent"])))
        elif luck < 0.3 and ends[side].calls:
            ends[side].control.end(random.choice(ends[side].calls), Cause.HUNG_UP)
        elif luck > 0.995:
            ends[side] = _End(plan, side == 0, 2 + block, tally)
        elif luck > 0.985:
            for way in random.choice([[0], [1], [0, 1]]):
                down_until[way] = block + random.choice([1, 3, 10, 30, 70])
        for end, line, until in zip(ends, lines, down_until, strict=True):
            sent = end.send()
            if block >= until:
                line.enter(Arrival(0, sent), now_s)
        for end, line in zip(ends[::-1], lines, strict=True):
            end.receive(line.leave(now_s + 1e-6), now_s)
    return ChurnCounts(_leaked(ends), *tally)


def _leaked(ends: list[_End]) -> int:
    return sum(end.terminal.channels - end.control.stats().free_channels for end in ends)
