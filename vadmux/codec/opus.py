"""Opus (RFC 6716), with its rate set for each packet.

A period of up to 60 ms is one Opus frame. A longer one is two, behind a byte that gives the length of the
first. Every frame is SILK, so its first byte (the TOC) could tell only the bandwidth, and is not sent.
SILK's flag for redundant frames (LBRR), which are never made, is set instead to mark a narrowband frame.
"""

import ctypes
import functools
from typing import NamedTuple

import numpy as np

from vadmux.codec import libopus
from vadmux.codec.bandwidth import BandwidthMeter
from vadmux.codec.base import Codec, packet_bytes
from vadmux.units import SAMPLE_RATE, Samples

_FRAMES_MS = {20: (20,), 40: (40,), 60: (60,), 80: (40, 40), 100: (60, 40), 120: (60, 60)}
_LONGEST_FRAME_BYTES = 255
_COMPLEXITY = 10
# With less room than this, libopus would switch to narrowband, and stay there until the talker pauses.
_LEAST_MEDIUMBAND_KBPS = 7
# Narrowband is easier to understand on a line that never has more than the first of these rates to give.
# It ends at the second. The highest budget is forgotten with this time constant.
_NARROWBAND_KBPS, _MEMORY_MS = (8.6, 9.6), 20_000
# A frame is coded at a constant rate if its budget is below this, and leaves no room for a variable one.
_CONSTANT_RATE_KBPS, _VARIABLE_RATE_ROOM = 14, 1.05


class _Frame(NamedTuple):
    """The fixed facts about one of a period's Opus frames."""

    ms: int
    samples: int
    address: int  # of its audio
    narrowband_flag: int  # in the first byte that is sent
    narrowband_toc: int
    mediumband_toc: int
    least_mediumband_bytes: int

    @classmethod
    def of(cls, ms: int, audio: Samples) -> "_Frame":
        """See sections 3.1 and 4.2.3 of the RFC."""
        silk_frames = ms // 20
        return cls(
            ms=ms,
            samples=ms * SAMPLE_RATE // 1000,
            address=audio.ctypes.data,
            narrowband_flag=0x80 >> silk_frames,
            narrowband_toc=silk_frames << 3,
            mediumband_toc=(4 + silk_frames) << 3,
            least_mediumband_bytes=packet_bytes(_LEAST_MEDIUMBAND_KBPS, ms),
        )


class OpusCodec(Codec):
    """Opus from libopus, in its speech mode (SILK)."""

    name = "opus"
    min_kbps, good_kbps, max_kbps = 5.4, 16, 36
    delay_samples = 78

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self._library = libopus.load_libopus()
        self._packet = ctypes.create_string_buffer(1 + _LONGEST_FRAME_BYTES)
        self._audio = np.zeros(self.period_samples, np.float32)
        first_ms, *second_ms = _FRAMES_MS[period_ms]
        self._frames = [_Frame.of(first_ms, self._audio)]
        self._frames += [_Frame.of(ms, self._audio[self._frames[0].samples :]) for ms in second_ms]
        self._kbps: float = self.good_kbps
        self._narrowband, self._thin_line, self._highest_budget_kbps = False, False, 0.0
        self._source = BandwidthMeter()

    @functools.cached_property
    def _encoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_encoder_get_size(1))
        # The application for VoIP would add a high-pass filter, which thins low voices.
        self._library.opus_encoder_init(state, SAMPLE_RATE, 1, libopus.APPLICATION_AUDIO)
        bandwidth = libopus.BANDWIDTH_NARROWBAND if self._narrowband else libopus.BANDWIDTH_MEDIUMBAND
        self._library.opus_encoder_ctl(state, libopus.SET_BANDWIDTH, bandwidth)
        self._library.opus_encoder_ctl(state, libopus.SET_SIGNAL, libopus.SIGNAL_VOICE)
        self._library.opus_encoder_ctl(state, libopus.SET_COMPLEXITY, _COMPLEXITY)
        return state

    @functools.cached_property
    def _decoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_decoder_get_size(1))
        self._library.opus_decoder_init(state, SAMPLE_RATE, 1)
        return state

    def set_rate(self, kbps: float) -> None:
        # Far above `max_kbps`, libopus would leave SILK.
        self._kbps = min(max(kbps, self.min_kbps), self.max_kbps)

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        self._audio[:] = samples
        self._source.add(self._audio, self.period_ms)
        self._choose_bandwidth(budget_bytes * 8 / self.period_ms)
        if len(self._frames) == 1:
            return self._encode_frame(self._frames[0], budget_bytes)
        first = self._encode_frame(self._frames[0], budget_bytes * self._frames[0].ms // self.period_ms)
        return (
            bytes([len(first)]) + first + self._encode_frame(self._frames[1], budget_bytes - 1 - len(first))
        )

    def decode(self, packet: bytes) -> Samples | None:
        if not packet:
            return None
        parts = [packet] if len(self._frames) == 1 else [packet[1 : 1 + packet[0]], packet[1 + packet[0] :]]
        if not all(parts):
            return None
        for frame, part in zip(self._frames, parts, strict=True):
            toc = frame.narrowband_toc if part[0] & frame.narrowband_flag else frame.mediumband_toc
            whole = bytes([toc, part[0] & ~frame.narrowband_flag]) + part[1:]
            count = self._library.opus_decode_float(
                self._decoder, whole, len(whole), frame.address, frame.samples, 0
            )
            if count != frame.samples:
                return None
        return self._audio.copy()

    def conceal(self) -> Samples | None:
        self._library.opus_decode_float(
            self._decoder, None, 0, self._frames[0].address, self.period_samples, 0
        )
        return self._audio.copy()

    def reset(self) -> None:
        for state in "_encoder", "_decoder":
            vars(self).pop(state, None)
        self._narrowband, self._thin_line, self._highest_budget_kbps = False, False, 0.0
        self._source = BandwidthMeter()

    def _choose_bandwidth(self, budget_kbps: float) -> None:
        """A change can be heard, so it follows what the line has to give, and not a moment's crowding."""
        remembered = self._highest_budget_kbps * (1 - self.period_ms / _MEMORY_MS)
        self._highest_budget_kbps = max(min(budget_kbps, self.good_kbps), remembered)
        self._thin_line = self._highest_budget_kbps < _NARROWBAND_KBPS[self._thin_line]
        # A narrowband phone's speech would waste bits on an empty band.
        narrowband = self._thin_line or self._source.is_narrowband
        if narrowband != self._narrowband:
            self._narrowband = narrowband
            # Only a new encoder takes up a bandwidth at once.
            vars(self).pop("_encoder", None)

    def _encode_frame(self, frame: _Frame, budget_bytes: int) -> bytes:
        """A mediumband frame that overruns a very small budget is cut short.

        SILK codes the signs of its excitation last, so that does less harm than a switch of bandwidth.
        """
        library, encoder, kbps_per_byte = self._library, self._encoder, 8 / frame.ms
        # Room and rates count the TOC byte.
        room = 1 + min(budget_bytes, _LONGEST_FRAME_BYTES)
        constant = budget_bytes * kbps_per_byte < min(self._kbps * _VARIABLE_RATE_ROOM, _CONSTANT_RATE_KBPS)
        if not self._narrowband and room < frame.least_mediumband_bytes:
            room, constant = frame.least_mediumband_bytes, False
        kbps = room * kbps_per_byte if constant else self._kbps + kbps_per_byte
        if constant:
            library.opus_encoder_ctl(encoder, libopus.SET_VBR, False)
        library.opus_encoder_ctl(encoder, libopus.SET_BITRATE, round(1000 * kbps))
        length = library.opus_encode_float(encoder, frame.address, frame.samples, self._packet, room)
        if constant:
            library.opus_encoder_ctl(encoder, libopus.SET_VBR, True)
            length = library.opus_packet_unpad(self._packet, length)
        # If libopus gave up on the frame, a single byte has the far end conceal it.
        coded = self._packet.raw[1 : min(length, 1 + budget_bytes)] if length > 1 else b"\0"
        return bytes([coded[0] | frame.narrowband_flag]) + coded[1:] if self._narrowband else coded
