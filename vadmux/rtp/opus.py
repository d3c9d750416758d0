"""Opus on a phone's leg (RFC 7587). libopus works at the line's 12 kHz, whatever the phone's rate.

A jitter buffer's ring has one byte for each step, which is too few for some Opus packets. So the ring only
marks where they lie, and the packets wait here.
"""

import ctypes
from collections import deque
from typing import NamedTuple

import numpy as np

from vadmux.codec import libopus
from vadmux.rtp.formats import CLOCK_RATE, FRAME_STEPS
from vadmux.rtp.streams import RING
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Bytes, Samples

_APPLICATION_VOIP = 2048  # from opus_defines.h
_BIT_RATE, _COMPLEXITY = 32_000, 5
# The ring holds 2 s, and the shortest packet is 2.5 ms.
_MOST_WAITING = 1024
# libopus conceals 10 ms at a time. In a long gap that becomes comfort noise, which a sender that suppresses
# silence (DTX) refreshes every 400 ms.
_CONCEALED_AT_ONCE, _LONGEST_CONCEALED = SAMPLE_RATE // 100, SAMPLE_RATE
_NO_SAMPLES = np.zeros(0, np.float32)


def _in_samples(steps: int) -> int:
    return steps * SAMPLE_RATE // CLOCK_RATE


class OpusEncoder:
    """The encoder of one stream: mono, at a variable rate, with no DTX and no in-band FEC."""

    def __init__(self, most_bytes: int) -> None:
        self._library = library = libopus.load_libopus()
        self._state = ctypes.create_string_buffer(library.opus_encoder_get_size(1))
        self._payload = np.empty(most_bytes, np.uint8)
        self._payload_address = self._payload.ctypes.data
        library.opus_encoder_init(self._state, SAMPLE_RATE, 1, _APPLICATION_VOIP)
        library.opus_encoder_ctl(self._state, libopus.SET_BITRATE, _BIT_RATE)
        library.opus_encoder_ctl(self._state, libopus.SET_COMPLEXITY, _COMPLEXITY)

    def encode(self, samples: Samples) -> Bytes:
        """One packet's payload, which the next call overwrites."""
        size = self._library.opus_encode_float(
            self._state, samples.tobytes(), len(samples), self._payload_address, len(self._payload)
        )
        return self._payload[: max(size, 0)]


class _Packet(NamedTuple):
    position: int
    end: int
    payload: bytes


class OpusPlayer:
    """The waiting packets and the decoder of one channel. Each packet is decoded when its turn comes."""

    def __init__(self) -> None:
        self._library = libopus.load_libopus()
        self._state = ctypes.create_string_buffer(self._library.opus_decoder_get_size(1))
        self._waiting: deque[_Packet] = deque(maxlen=_MOST_WAITING)
        # The packet that was decoded last, its audio, and how many of its steps are still to be played.
        self._packet: _Packet | None = None
        self._audio, self._steps_left = _NO_SAMPLES, 0
        # Concealment that has been made but not played, and how much more may be made.
        self._concealment, self._may_conceal = _NO_SAMPLES, 0

    def add(self, position: int, steps: int, payload: bytes) -> None:
        self._waiting.append(_Packet(position, position + steps, payload))

    def play(self, position: int, frames: int) -> Samples:
        """The audio of frames that the jitter buffer holds whole, from this position on."""
        samples = np.zeros(frames * FRAME_SAMPLES, np.float32)
        done, end = 0, position + frames * FRAME_STEPS
        while position < end and (packet := self._packet_at(position)):
            if packet is not self._packet:
                if not self._follows_on(packet):
                    self._library.opus_decoder_init(self._state, SAMPLE_RATE, 1)
                self._packet = packet
                self._audio = self._decode(packet.payload, _in_samples(packet.end - packet.position))
            part = self._audio[_in_samples(position - packet.position) :][: len(samples) - done]
            samples[done : done + len(part)] = part
            done, position, self._steps_left = done + len(part), packet.end, packet.end - end
            self._concealment, self._may_conceal = _NO_SAMPLES, _LONGEST_CONCEALED
        return samples

    def conceal(self, frames: int) -> Samples | None:
        """The audio of a gap. It is None if the gap is very long, or is a stretch in mid-packet."""
        count = frames * FRAME_SAMPLES
        if self._steps_left >= FRAME_STEPS or self._may_conceal <= 0:
            return None
        while len(self._concealment) < count:
            self._concealment = np.concatenate((self._concealment, self._decode(None, _CONCEALED_AT_ONCE)))
        samples, self._concealment = self._concealment[:count], self._concealment[count:]
        self._may_conceal -= count
        return samples

    def interrupt(self) -> None:
        """Another codec is being played, so the next gap is not this decoder's to conceal."""
        self._may_conceal = 0

    def _follows_on(self, packet: _Packet) -> bool:
        """Whether the decoder's state suits the packet. State from another stream would give a loud burst."""
        if self._packet is None or self._may_conceal <= 0:
            return False
        return abs(packet.position - self._packet.end) < RING

    def _packet_at(self, position: int) -> _Packet | None:
        """As in the ring, the latest packet to claim a position has it."""
        for packet in reversed(self._waiting):
            if packet.position <= position < packet.end:
                while (oldest := self._waiting[0]) is not packet and oldest.end <= position:
                    self._waiting.popleft()
                return packet
        return None

    def _decode(self, payload: bytes | None, count: int) -> Samples:
        """No payload, or one that is not valid, is concealed."""
        samples = np.zeros(count, np.float32)
        decoded = self._library.opus_decode_float(
            self._state, payload, len(payload or b""), samples.ctypes.data, count, 0
        )
        if decoded < 0 and payload:
            return self._decode(None, count)
        # Unlike the other codecs, Opus can give samples far beyond full scale.
        return samples.clip(-1, 1, out=samples)
