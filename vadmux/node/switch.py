"""The switch between a node's legs and its terminal: whose audio is sent, and who is given what is heard."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from vadmux.echo.control import EchoControl
from vadmux.errors import VadmuxError
from vadmux.leg import BankAudio, Leg, LegBank
from vadmux.node.health import Health
from vadmux.terminal import Played, Speech, Terminal
from vadmux.units import FRAME_SAMPLES, Bytes, Samples, Verdict

Result = TypeVar("Result")

_DETECT, _BACKGROUND, _SPEECH = Verdict.DETECT.value, Verdict.BACKGROUND.value, Verdict.SPEECH.value


class Switch:
    """Joins legs, and banks of legs, to a terminal's channels.

    A channel's legs are mixed, unless one is exclusive. A bank that gives way fills the channels left over.
    A leg that fails is released, and a bank that fails is silent until it works again.
    """

    def __init__(
        self,
        terminal: Terminal,
        banks: Sequence[LegBank],
        echo: EchoControl | None,
        health: Health | None = None,
    ) -> None:
        self._health = health or Health()
        self._terminal, self._echo = terminal, echo
        # Those that give way come last, so that it is known by then which channels are taken.
        self._banks = sorted(banks, key=lambda bank: bank.gives_way)
        self._muted = self._closed = False
        self._legs: dict[Leg, int] = {}
        self._reserved = np.zeros(terminal.channels, np.bool_)
        # These are replaced, never changed, so a leg may leave while they are being gone through.
        self._speaking: list[tuple[int, Leg]] = []
        self._hearing: list[tuple[int, Leg]] = []

    @property
    def talking(self) -> bool:
        """Whether any leg must be sent at every tick."""
        return any(self._ask(leg, getattr, leg, "live") for _, leg in self._speaking)

    @property
    def listening(self) -> bool:
        """Whether any leg must be played to at every tick."""
        return any(self._ask(leg, getattr, leg, "live") for _, leg in self._hearing)

    def legs_of(self, channel: int | None = None) -> list[Leg]:
        """The legs of one channel, or of all."""
        return [leg for leg, number in self._legs.items() if channel in (None, number)]

    def attach(self, channel: int, leg: Leg) -> None:
        if self._closed:
            raise VadmuxError("the node has stopped")
        if not isinstance(leg, Leg) or leg.was_attached:
            raise VadmuxError("attach takes a leg that has not been attached before")
        leg.join(channel, self._banks)
        for earlier in filter(leg.replaces, self.legs_of(channel)):
            self.release(earlier)
        self._legs[leg], leg.was_attached = channel, True
        self._sort()

    def release(self, leg: Leg) -> None:
        """Take one leg away. The call goes on."""
        if (channel := self._legs.pop(leg, None)) is not None:
            self._sort()
            try:
                leg.close()
            except Exception as error:
                self._note_failure(leg, channel, error)

    def detach(self, channel: int) -> None:
        """End a channel's call, so that nothing of it reaches the next."""
        for leg in self.legs_of(channel):
            if not leg.lasting:
                self.release(leg)
        for bank in self._banks:
            self._health.attempt(bank.part, bank.detach, channel)
        if self._echo:
            self._echo.reset(channel)
        self._terminal.reset(channel)

    def reserve(self, channels: Sequence[int]) -> None:
        """Keep the banks that give way off these channels, in place of those reserved before."""
        self._reserved[:] = False
        self._reserved[channels] = True

    def mute(self) -> None:
        """Send no more speech, so that data has the whole line."""
        self._muted = True

    def close(self) -> None:
        self._closed = True
        for leg in self.legs_of():
            self.release(leg)

    def skip(self, frames: int) -> None:
        """Let time pass that the node had to give up."""
        for bank in self._banks:
            self._health.attempt(bank.part, bank.skip, frames)
        if self._echo:
            self._echo.skip(frames)

    def speech(self, frames: int) -> Speech | None:
        """The next frames to send, or None if no channel has a source."""
        audio = self._mix(frames)
        if audio is None or self._muted:
            if self._echo:
                self._echo.skip(frames)
            return None
        speech = Speech(audio.samples, audio.verdicts, int(np.count_nonzero(audio.has_audio)))
        return self._echo.cancel(speech) if self._echo else speech

    def play(self, played: Played) -> None:
        """Give what the far end said to all who listen."""
        for bank in self._banks:
            self._health.attempt(bank.part, bank.hear, played.samples, played.gap_frames)
        if self._echo:
            self._echo.play(played.samples, played.gap_frames)
        for channel, leg in self._hearing:
            self._ask(leg, leg.hear, played.samples[:, channel].copy())

    def _ask(self, leg: Leg, work: Callable[..., Result], *arguments: object) -> Result | None:
        """Run a leg's own code. If that fails, the leg is released, and the result is None."""
        try:
            return work(*arguments)
        except Exception as error:
            if (channel := self._legs.get(leg)) is not None:
                self._note_failure(leg, channel, error)
                self.release(leg)
            return None

    def _note_failure(self, leg: Leg, channel: int, error: Exception) -> None:
        report = self._health.note_dropped("leg", f"the {type(leg).__name__} on channel {channel}", error)
        leg.failure = leg.failure or report

    def _mix(self, frames: int) -> BankAudio | None:
        line_up = self._terminal.line_up
        mix: BankAudio | None = None
        fillers = []
        for bank in self._banks:
            if audio := self._health.attempt(bank.part, bank.speak, frames, line_up):
                if bank.gives_way:
                    fillers.append(audio)
                else:
                    mix = _mixed(mix, audio) if mix else audio
        for channel, leg in self._speaking:
            said = self._ask(leg, leg.speak, frames, line_up)
            if said is not None or leg.exclusive:
                mix = mix or self._silence(frames)
                self._ask(leg, _add_leg, mix, channel, said, leg.exclusive)
        for filler in fillers:
            if mix or self._reserved.any():
                mix = self._filled(mix or self._silence(frames), filler)
            else:
                mix = filler
        return mix

    def _silence(self, frames: int) -> BankAudio:
        channels = self._terminal.channels
        return BankAudio(
            np.zeros((frames * FRAME_SAMPLES, channels), np.float32),
            np.full((frames, channels), _BACKGROUND, np.uint8),
            np.zeros(channels, np.bool_),
        )

    def _filled(self, mix: BankAudio, filler: BankAudio) -> BankAudio:
        taken = mix.has_audio | self._reserved
        filler.samples[:, taken] = mix.samples[:, taken]
        filler.verdicts[:, taken] = mix.verdicts[:, taken]
        return filler._replace(has_audio=taken | filler.has_audio)

    def _sort(self) -> None:
        """An exclusive leg comes last, since it overwrites what the others said."""
        legs = sorted(
            ((channel, leg) for leg, channel in self._legs.items()), key=lambda each: each[1].exclusive
        )
        self._speaking = [each for each in legs if type(each[1]).speak is not Leg.speak]
        self._hearing = [each for each in legs if type(each[1]).hear is not Leg.hear]


def _mixed(one: BankAudio, other: BankAudio) -> BankAudio:
    """A frame is speech if either bank says so, and is background only if both do."""
    verdicts: Bytes = np.where(one.verdicts == _BACKGROUND, other.verdicts, one.verdicts)
    verdicts[other.verdicts == _SPEECH] = _SPEECH
    return BankAudio(one.samples + other.samples, verdicts, one.has_audio | other.has_audio)


def _add_leg(mix: BankAudio, channel: int, said: Samples | None, exclusive: bool) -> None:
    samples, verdicts = mix.samples[:, channel], mix.verdicts[:, channel]
    if exclusive:
        samples[:], verdicts[:] = 0, _BACKGROUND
    if said is not None:
        samples += said
        verdicts[verdicts != _SPEECH] = _DETECT
    mix.has_audio[channel] = True
