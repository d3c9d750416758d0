"""The subband ADPCM coder in packets, each of which holds one channel's codes for one period.

A packet has no header, because its length gives the bit-rate mode of each 2 ms frame. The frames take the
two neighbouring modes that fill it best, with the lower one spread evenly. Codes follow in the order of
the wire, most significant bit first, and zeros fill the rest.
"""

import functools
from collections.abc import Iterable, Mapping

import numpy as np

from vadmux.codec import qmf
from vadmux.codec.adpcm import LOST, RATE_MODES, SILENT
from vadmux.codec.base import Codec, packet_bytes
from vadmux.codec.conceal import Concealer
from vadmux.codec.concentrator import ConcentratedEncoder
from vadmux.codec.filterbank import TwoBands
from vadmux.codec.subband import MovableDecoder, MovableEncoder
from vadmux.jit import bank_kernel
from vadmux.units import FRAME_MS, FRAME_SAMPLES, Array, Bytes, Ints, Samples

# The bits of a code, as [bit-rate mode, band], and those of a frame in each mode.
_CODE_BITS = (np.array(TwoBands.groups[0].bits) - RATE_MODES).astype(np.int32)
_FRAME_BITS: list[int] = (_CODE_BITS.sum(axis=1) * FRAME_SAMPLES // 2).tolist()


@functools.cache
def _modes_of(length: int, frames: int) -> Ints:
    """The coder's mode in each frame of a packet of `length` bytes."""
    upper = sum(frames * bits >= 8 * length for bits in _FRAME_BITS[1:-1])
    excess = max(frames * _FRAME_BITS[upper] - 8 * length, 0)
    lowered = -(-excess // (_FRAME_BITS[upper] - _FRAME_BITS[upper + 1]))
    return (-upper - np.diff(np.arange(frames + 1) * lowered // frames)).astype(np.int32)


@bank_kernel
def _pack(codes: Ints, modes: Ints, code_bits: Ints, channel: int, packet: Bytes) -> None:
    held = count = written = 0
    for frame in range(len(codes)):
        for index in range(FRAME_SAMPLES):
            bits = code_bits[-modes[frame, channel], index & 1]
            held, count = (held << bits | codes[frame, index, channel]) & 0xFFFF, count + bits
            if count >= 8:
                count -= 8
                packet[written] = held >> count & 0xFF
                written += 1
    if count:
        packet[written] = held << (8 - count) & 0xFF


@bank_kernel
def _unpack(packet: bytes, modes: Ints, code_bits: Ints, channel: int, codes: Ints) -> None:
    held = count = read = 0
    for frame in range(len(codes)):
        for index in range(FRAME_SAMPLES):
            bits = code_bits[-modes[frame, channel], index & 1]
            if count < bits:
                held, count, read = (held << 8 | packet[read]) & 0xFFFF, count + 8, read + 1
            count -= bits
            codes[frame, index, channel] = held >> count & (1 << bits) - 1


class AdpcmPacketEncoder:
    """A bank of ADPCM encoders that makes a packet for each channel that speaks."""

    def __init__(self, channels: int, concentrated: bool = False) -> None:
        self._encoder = ConcentratedEncoder(MovableEncoder(channels), concentrated)

    def encode(self, audio: Samples, lengths: Mapping[int, int]) -> dict[int, bytes]:
        """Code one period of [sample, channel]. The channels that have no packet length are silent."""
        modes = np.full((len(audio) // FRAME_SAMPLES, audio.shape[1]), SILENT, np.int32)
        for channel, length in lengths.items():
            modes[:, channel] = _modes_of(length, len(modes))
        codes, packets = self._encoder.process(audio, modes), {}
        for channel, length in lengths.items():
            packet = np.zeros(length, np.uint8)
            _pack(codes, modes, _CODE_BITS, channel, packet)
            packets[channel] = packet.tobytes()
        return packets

    def reset(self, channel: int) -> None:
        self._encoder.reset(channel)


class AdpcmPacketDecoder:
    """A bank of ADPCM decoders that takes packets, and conceals those that are lost or malformed."""

    def __init__(self, channels: int, period_ms: int) -> None:
        self._decoder, self._concealer = MovableDecoder(channels), Concealer(channels)
        self._codes = np.zeros((period_ms // FRAME_MS, FRAME_SAMPLES, channels), np.int32)
        shortest, longest = (
            packet_bytes(kbps, period_ms) for kbps in (AdpcmCodec.min_kbps, AdpcmCodec.max_kbps)
        )
        self._valid_lengths = range(shortest, longest + 1)

    def decode(self, packets: Mapping[int, bytes], lost: Iterable[int]) -> tuple[Samples, Ints]:
        """One period as [sample, channel], and the modes that it was decoded in, as [frame, channel]."""
        modes = np.full((len(self._codes), self._decoder.channels), SILENT, np.int32)
        modes[:, list(lost)] = LOST
        for channel, packet in packets.items():
            if len(packet) in self._valid_lengths:
                modes[:, channel] = _modes_of(len(packet), len(modes))
                _unpack(bytes(packet), modes, _CODE_BITS, channel, self._codes)
            else:
                modes[:, channel] = LOST
        audio = self._decoder.process(self._codes, modes)
        self._concealer.process(audio, modes)
        return audio, modes

    def reset(self, channel: int) -> None:
        self._decoder.reset(channel)
        self._concealer.reset(channel)
        self._codes[:, :, channel] = 0

    def rearrange(self, order: Array) -> None:
        self._decoder.rearrange(order)
        self._concealer.rearrange(order)
        self._codes = self._codes.take(order, axis=2)


class AdpcmCodec(Codec):
    """Two-band ADPCM for one talker. A trunk gets the same packets from one bank for all of its talkers."""

    name = "adpcm"
    min_kbps, good_kbps, max_kbps = (_FRAME_BITS[mode] / FRAME_MS for mode in (-1, 2, 0))
    delay_samples = qmf.DELAY

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self._encoder, self._decoder = AdpcmPacketEncoder(1), AdpcmPacketDecoder(1, period_ms)

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        length = min(budget_bytes, packet_bytes(self.max_kbps, self.period_ms))
        return self._encoder.encode(samples[:, None], {0: length})[0]

    def decode(self, packet: bytes) -> Samples | None:
        return self._decoder.decode({0: packet}, ())[0][:, 0]

    def conceal(self) -> Samples | None:
        return self._decoder.decode({}, [0])[0][:, 0]

    def reset(self) -> None:
        self._encoder.reset(0)
        self._decoder.reset(0)
