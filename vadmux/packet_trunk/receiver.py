"""The receiving side of a format 3 trunk: a period's contents in, and every talker's audio out."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.base import Codec
from vadmux.packet_trunk.dtmf import DtmfReceiver
from vadmux.packet_trunk.playout import FarPeriod
from vadmux.packet_trunk.speech import SpeechDecoder
from vadmux.units import FRAME_MS, Flags, Ints, Samples
from vadmux.voice.player import DIGITAL_SILENCE, MOST_MUTED_FRAMES, NOT_YET_DESCRIBED


class PeriodHeard(NamedTuple):
    """A period as it is played. All but the samples are by talker."""

    samples: Samples  # [sample, talker]
    packet_bytes: Ints
    vbd: Flags
    # Who was speaking when a message went missing, and so is concealed.
    concealed: Flags
    whole: bool


class PacketReceiver:
    """Decodes the far end's talkers, and conceals what is lost of them."""

    def __init__(self, codec: type[Codec], talkers: int, period_ms: int, concentrated: bool = False) -> None:
        self.dtmf = DtmfReceiver()
        self._codec, self._talkers, self._concentrated = codec, talkers, concentrated
        self._noise = np.zeros(talkers, np.int32)
        self._speaking = np.zeros(talkers, np.bool_)
        # For each talker that was reset, the most frames for which it may still be muted.
        self._muted: dict[int, int] = {}
        self.use_period(period_ms)

    def use_period(self, period_ms: int) -> None:
        """The far end chooses the period of its own direction."""
        self.period_ms = period_ms
        self._decoder = SpeechDecoder(self._codec, self._talkers, period_ms, self._concentrated)

    def take_control(self, period: FarPeriod) -> None:
        """Act on a period's noise descriptions and DTMF events. They count even if its speech is too late."""
        if period.is_first:
            self.dtmf.forget_numbers()
        for talker, description in period.contents.noise.items():
            self._noise[talker] = description
            if description == DIGITAL_SILENCE and talker in self._muted:
                self._unmute(talker)
        for event in period.contents.events:
            self.dtmf.take(event)

    def play(self, period: FarPeriod | None) -> PeriodHeard:
        """With no period, one is concealed."""
        sizes, vbd = np.zeros(self._talkers, np.int32), np.zeros(self._talkers, np.bool_)
        packets, whole = {}, False
        if period:
            self.take_control(period)
            packets, whole = period.contents.packets, period.whole
            if self._muted:
                packets = {talker: packet for talker, packet in packets.items() if talker not in self._muted}
            sizes[list(packets)] = list(map(len, packets.values()))
            vbd[list(period.contents.vbd & packets.keys())] = True
        concealed = self._speaking & (sizes == 0) & (not whole)
        self._speaking = concealed | (sizes > 0)
        audio = self._decoder.decode(packets, np.flatnonzero(vbd).tolist(), concealed, self._noise)
        for talker in self._muted:
            self.dtmf.reset(talker)
        self.dtmf.play(audio)
        for talker in list(self._muted):
            audio[:, talker] = 0
            self._muted[talker] -= self.period_ms // FRAME_MS
            if self._muted[talker] <= 0:
                self._unmute(talker)
        return PeriodHeard(audio, sizes, vbd, concealed, whole)

    def fall_silent(self) -> None:
        """The line is down, so there is no room's noise to play."""
        self._noise[:], self._speaking[:] = DIGITAL_SILENCE, False

    def reset(self, talker: int) -> None:
        """Forget a talker's call, and play zeros until the far sender has dropped it too, or for 0.5 s."""
        if self._noise[talker] != DIGITAL_SILENCE or self._speaking[talker]:
            self._noise[talker], self._muted[talker] = NOT_YET_DESCRIBED, MOST_MUTED_FRAMES
        self._speaking[talker] = False
        self._decoder.reset(talker)
        self.dtmf.reset(talker)

    def _unmute(self, talker: int) -> None:
        del self._muted[talker]
        self._decoder.reset(talker)
