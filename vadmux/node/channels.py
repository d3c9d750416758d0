"""A node's channels: which legs each has, whose audio is sent, and who is given what is heard.

A channel's legs are mixed, unless one is exclusive. Made-up talkers are heard only where no leg has audio.
"""

import weakref
from collections.abc import AsyncGenerator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from vadmux.echo.control import EchoControl
from vadmux.errors import VadmuxError, setting
from vadmux.media.samples import checked_samples
from vadmux.node.legs.leg import Leg
from vadmux.node.legs.python import Hearing, Playing, Unclaimed
from vadmux.node.legs.rtp import RtpLeg
from vadmux.terminal import Played, Speech, Terminal
from vadmux.traffic.load import Load
from vadmux.transport.address import parse_address
from vadmux.units import FRAME_SAMPLES, Samples, Verdict

if TYPE_CHECKING:
    from vadmux.node.rtp.ports import RtpPorts

_DETECT, _BACKGROUND, _SPEECH = Verdict.DETECT.value, Verdict.BACKGROUND.value, Verdict.SPEECH.value


class Channel:
    """One talker's place in a node, with what that talker's far end says."""

    def __init__(self, number: int, switch: "Switch") -> None:
        self._number, self._switch = number, switch

    def attach(self, leg: Leg) -> None:
        """Add a leg to the channel's call."""
        self._switch.attach(self._number, leg)

    def detach(self) -> None:
        """End the call: its legs, `play` and `heard`. Nothing of it reaches the channel's next call."""
        self._switch.detach(self._number)

    async def play(self, samples: ArrayLike) -> None:
        """Send 12 kHz samples once the line is up. Returns as the last 20 ms of them leave."""
        given = checked_samples(samples)
        legs = (leg for leg in self._switch.legs_of(self._number) if isinstance(leg, Playing))
        if (playing := next(legs, None)) is None:
            self.attach(playing := Playing())
        await playing.add(given)

    def heard(self) -> AsyncGenerator[Samples, None]:
        """Blocks of 12 kHz samples, until the channel is detached or the node stops.

        Up to 10 s are held for a reader that falls behind, and for a call's first reader before it comes.
        """

        async def blocks() -> AsyncGenerator[Samples, None]:
            try:
                while (block := await hearing.next_block()) is not None:
                    yield block
            finally:
                self._switch.release(hearing)

        self.attach(hearing := Hearing())
        for block in self._switch.unclaimed.claim(self._number) if self._switch.unclaimed else ():
            hearing.hear(block)
        # One that is dropped before its first block never reaches its `finally`.
        weakref.finalize(reader := blocks(), self._switch.release, hearing).atexit = False
        return reader


class Switch:
    def __init__(
        self,
        terminal: Terminal,
        rtp: "RtpPorts | None",
        load: Load | None,
        echo: EchoControl | None,
        holds: bool,
    ) -> None:
        self.echo = echo
        self.muted = self._closed = False
        self.unclaimed = Unclaimed(terminal.channels) if holds else None
        self._terminal, self._rtp, self._load = terminal, rtp, load
        self._legs: dict[Leg, int] = {}
        # Made-up talkers keep off these channels.
        self.reserved = np.zeros(terminal.channels, np.bool_)
        # These are replaced, never changed, so a leg may leave while they are being gone through.
        self._speaking: list[tuple[int, Leg]] = []
        self._hearing: list[tuple[int, Leg]] = []

    @property
    def talking(self) -> bool:
        """Whether any leg must be sent at every tick."""
        return any(leg.live for _, leg in self._speaking)

    @property
    def listening(self) -> bool:
        return any(leg.live for _, leg in self._hearing)

    @property
    def has_played(self) -> bool:
        """Whether a Python caller's samples may still be on their way out."""
        return any(isinstance(leg, Playing) for leg in self._legs)

    def legs_of(self, channel: int | None = None) -> list[Leg]:
        return [leg for leg, number in self._legs.items() if channel in (None, number)]

    def attach(self, channel: int, leg: Leg) -> None:
        if self._closed:
            raise VadmuxError("the node has stopped")
        if not isinstance(leg, Leg) or leg.was_attached:
            raise VadmuxError("attach takes a leg that has not been attached before")
        if isinstance(leg, RtpLeg):
            self._attach_phone(channel, leg)
        self._legs[leg], leg.was_attached = channel, True
        self._sort()

    def release(self, leg: Leg) -> None:
        """Take one leg away. The call goes on."""
        if self._legs.pop(leg, None) is not None:
            self._sort()
            leg.close()

    def detach(self, channel: int) -> None:
        for leg in self.legs_of(channel):
            if not leg.lasting:
                self.release(leg)
        if self._rtp:
            self._rtp.detach(channel)
        for bank in self.unclaimed, self.echo, self._terminal:
            if bank:
                bank.reset(channel)

    def close(self) -> None:
        self._closed = True
        for leg in self.legs_of():
            self.release(leg)

    def speech(self, frames: int) -> Speech | None:
        speech = self._gather(frames)
        if self.echo and not speech:
            self.echo.skip(frames)
        return self.echo.cancel(speech) if self.echo and speech else speech

    def play(self, played: Played) -> None:
        if self._rtp:
            self._rtp.write(played.samples, played.gap_frames)
        if self.echo:
            self.echo.play(played.samples, played.gap_frames)
        if self.unclaimed:
            self.unclaimed.add(played.samples)
        for channel, leg in self._hearing:
            leg.hear(played.samples[:, channel].copy())

    def _gather(self, frames: int) -> Speech | None:
        line_up, channels = self._terminal.line_up, self._terminal.channels
        made_up = self._load.speak(frames, line_up) if self._load else None
        phones = self._rtp.pull(frames) if self._rtp else None
        spoken = [(channel, leg, leg.speak(frames, line_up)) for channel, leg in self._speaking]
        spoken = [each for each in spoken if each[2] is not None or each[1].exclusive]
        if self.muted or not (phones or spoken):
            return None if self.muted else made_up
        samples, verdicts, has_audio = phones or (
            np.zeros((frames * FRAME_SAMPLES, channels), np.float32),
            np.full((frames, channels), _BACKGROUND, np.uint8),
            np.zeros(channels, np.bool_),
        )
        for channel, leg, said in spoken:
            if leg.exclusive:
                samples[:, channel], verdicts[:, channel] = 0, _BACKGROUND
            if said is not None:
                samples[:, channel] += said
                verdicts[verdicts[:, channel] != _SPEECH, channel] = _DETECT
            has_audio[channel] = True
        if not (made_up and self._load):
            return Speech(samples, verdicts, int(np.count_nonzero(has_audio)))
        assert made_up.verdicts is not None
        has_audio = has_audio | self.reserved
        made_up.samples[:, has_audio], made_up.verdicts[:, has_audio] = (
            samples[:, has_audio],
            verdicts[:, has_audio],
        )
        return made_up._replace(talkers=int(np.count_nonzero(has_audio | self._load.heard)))

    def _attach_phone(self, channel: int, leg: RtpLeg) -> None:
        if not self._rtp:
            raise VadmuxError(f"an RtpLeg needs a node with {setting('rtp_listen')}")
        peer = None if leg.peer is None else parse_address(leg.peer, "the leg's peer")
        sources = None if leg.sources is None else [parse_address(each, "a source") for each in leg.sources]
        keys = leg.event_type, leg.out_events, leg.out_event_type
        self._rtp.attach(channel, peer, leg.codec, leg.symmetric, *keys, sources)
        for earlier in self.legs_of(channel):
            if isinstance(earlier, RtpLeg):
                self.release(earlier)

    def _sort(self) -> None:
        legs = sorted(
            ((channel, leg) for leg, channel in self._legs.items()), key=lambda each: each[1].exclusive
        )
        self._speaking = [each for each in legs if type(each[1]).speak is not Leg.speak]
        self._hearing = [each for each in legs if type(each[1]).hear is not Leg.hear]
