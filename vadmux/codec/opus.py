"""Opus (RFC 6716) at a variable bit rate, which is set for each packet.

Every frame is SILK at medium bandwidth, so its first byte (the TOC) never varies, and is not sent. A period
of up to 60 ms is one frame. A longer one is two, behind a byte that gives the length of the first.
"""

import ctypes
import functools

import numpy as np

from vadmux.codec import libopus
from vadmux.codec.base import Codec, packet_bytes
from vadmux.units import SAMPLE_RATE, Samples

# The frames of each period, and the TOC byte of each frame, by their lengths in ms.
_FRAMES_MS = {20: (20,), 40: (40,), 60: (60,), 80: (40, 40), 100: (60, 40), 120: (60, 60)}
_TOC = {20: b"\x28", 40: b"\x30", 60: b"\x38"}
_LONGEST_FRAME_BYTES = 255
# The first of two frames may exceed its part of the budget by this factor.
_FIRST_FRAME_ROOM = 1.1
# With less room than this, libopus switches to narrowband, and stays there until the talker pauses.
_LEAST_ROOM_KBPS = 7
_SETTINGS = {
    libopus.SET_COMPLEXITY: 10,
    libopus.SET_SIGNAL: libopus.SIGNAL_VOICE,
    libopus.SET_BANDWIDTH: libopus.BANDWIDTH_MEDIUMBAND,
}


class OpusCodec(Codec):
    """Opus from libopus, in its speech mode (SILK)."""

    name = "opus"
    min_kbps, good_kbps, max_kbps = 5.4, 16, 36
    delay_samples = 78

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self._library, self._frames_ms = libopus.load_libopus(), _FRAMES_MS[period_ms]
        self._packet = ctypes.create_string_buffer(1 + _LONGEST_FRAME_BYTES)
        self._audio = np.zeros(self.period_samples, np.float32)
        # Where each frame starts in the period's audio.
        self._addresses = [
            self._audio[ms * SAMPLE_RATE // 1000 :].ctypes.data for ms in (0, self._frames_ms[0])
        ]
        self._least_room = [packet_bytes(_LEAST_ROOM_KBPS, ms) for ms in self._frames_ms]

    @functools.cached_property
    def _encoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_encoder_get_size(1))
        # The application for VoIP differs here only by a high-pass filter, which thins low voices.
        self._library.opus_encoder_init(state, SAMPLE_RATE, 1, libopus.APPLICATION_AUDIO)
        for request, value in _SETTINGS.items():
            self._library.opus_encoder_ctl(state, request, value)
        return state

    @functools.cached_property
    def _decoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_decoder_get_size(1))
        self._library.opus_decoder_init(state, SAMPLE_RATE, 1)
        return state

    def set_rate(self, kbps: float) -> None:
        # libopus counts the TOC byte. Far above `max_kbps` it would leave SILK.
        kbps = min(max(kbps, self.min_kbps), self.max_kbps) + 8 / self._frames_ms[0]
        self._library.opus_encoder_ctl(self._encoder, libopus.SET_BITRATE, int(1000 * kbps))

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        self._audio[:] = samples
        if len(self._frames_ms) == 1:
            return self._encode_frame(0, budget_bytes)
        first = self._encode_frame(
            0, int(budget_bytes * _FIRST_FRAME_ROOM * self._frames_ms[0] / self.period_ms)
        )
        return bytes([len(first)]) + first + self._encode_frame(1, budget_bytes - 1 - len(first))

    def decode(self, packet: bytes) -> Samples | None:
        if len(self._frames_ms) == 1:
            return self._decode_frames([packet]) if packet else None
        if not (packet and 0 < packet[0] < len(packet) - 1):
            return None
        return self._decode_frames([packet[1 : 1 + packet[0]], packet[1 + packet[0] :]])

    def conceal(self) -> Samples | None:
        """A frame with no bytes tells libopus of a loss."""
        return self._decode_frames([b""] * len(self._frames_ms))

    def reset(self) -> None:
        for state in "_encoder", "_decoder":
            vars(self).pop(state, None)

    def _encode_frame(self, index: int, budget_bytes: int) -> bytes:
        """A frame that overruns a very small budget is cut short.

        SILK codes the signs of its excitation last, so that does far less harm than narrowband would.
        """
        room = max(1 + min(budget_bytes, _LONGEST_FRAME_BYTES), self._least_room[index])
        samples = self._frames_ms[index] * SAMPLE_RATE // 1000
        length = self._library.opus_encode_float(
            self._encoder, self._addresses[index], samples, self._packet, room
        )
        # If libopus gave up on the frame, a single zero byte has the far end conceal it.
        return self._packet.raw[1 : min(length, 1 + budget_bytes)] if length > 1 else b"\0"

    def _decode_frames(self, frames: list[bytes]) -> Samples | None:
        for frame, ms, address in zip(frames, self._frames_ms, self._addresses, strict=False):
            samples = ms * SAMPLE_RATE // 1000
            packet = _TOC[ms] + frame
            if (
                self._library.opus_decode_float(self._decoder, packet, len(packet), address, samples, 0)
                != samples
            ):
                return None
        return self._audio.copy()
