"""Opus (RFC 6716) at a variable bit rate, which is set for each packet."""

import ctypes
import functools

import numpy as np

from vadmux.codec import libopus
from vadmux.codec.base import Codec
from vadmux.units import SAMPLE_RATE, Samples

_COMPLEXITY = 5
_LONGEST_PACKET = 1275


class OpusCodec(Codec):
    """Opus from libopus, in its speech mode (SILK)."""

    name = "opus"
    min_kbps, good_kbps, max_kbps = 6, 16, 28
    delay_samples = 78

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self._library = libopus.load_libopus()
        self._packet = ctypes.create_string_buffer(_LONGEST_PACKET)
        self._audio = np.zeros(self.period_samples, np.float32)
        self._audio_address = self._audio.ctypes.data
        self._rate = self.max_kbps

    @functools.cached_property
    def _encoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_encoder_get_size(1))
        self._library.opus_encoder_init(state, SAMPLE_RATE, 1, libopus.APPLICATION_VOIP)
        for request, value in (
            (libopus.SET_COMPLEXITY, _COMPLEXITY),
            (libopus.SET_SIGNAL, libopus.SIGNAL_VOICE),
            (libopus.SET_BANDWIDTH, libopus.BANDWIDTH_MEDIUMBAND),
        ):
            self._library.opus_encoder_ctl(state, request, value)
        return state

    @functools.cached_property
    def _decoder(self) -> ctypes.Array[ctypes.c_char]:
        state = ctypes.create_string_buffer(self._library.opus_decoder_get_size(1))
        self._library.opus_decoder_init(state, SAMPLE_RATE, 1)
        return state

    def set_rate(self, kbps: float) -> None:
        self._rate = kbps

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        self._library.opus_encoder_ctl(self._encoder, libopus.SET_BITRATE, int(1000 * self._rate))
        self._audio[:] = samples
        length = self._library.opus_encode_float(
            self._encoder,
            self._audio.tobytes(),
            self.period_samples,
            self._packet,
            min(budget_bytes, _LONGEST_PACKET),
        )
        return self._packet.raw[: max(length, 1)]

    def decode(self, packet: bytes | None) -> Samples | None:
        count = self._library.opus_decode_float(
            self._decoder, packet, len(packet or b""), self._audio_address, self.period_samples, 0
        )
        return self._audio.copy() if count == self.period_samples else None

    def conceal(self) -> Samples | None:
        return self.decode(None)

    def reset(self) -> None:
        for state in "_encoder", "_decoder":
            vars(self).pop(state, None)
