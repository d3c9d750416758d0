"""The codecs of a phone's leg. FFmpeg codes G.722, and makes G.711's tables, which kernels can use."""

import functools
from typing import NamedTuple, cast

import av
import numpy as np

from vadmux.errors import VadmuxError, setting
from vadmux.media.wav import from_pcm
from vadmux.units import FRAME_RATE, SAMPLE_RATE, Bytes, Samples

# G.711 has one payload byte for each step of an 8 kHz timestamp, and so has G.722 at 16 kHz. Opus's
# timestamps run at 48 kHz, and are converted to those steps.
CLOCK_RATE = 8000
FRAME_STEPS = CLOCK_RATE // FRAME_RATE
MS = CLOCK_RATE // 1000
HEADER_BYTES = 12
PCMU, PCMA, G722, COMFORT_NOISE, FIRST_DYNAMIC_TYPE = 0, 8, 9, 13, 96
OPUS_CLOCK_RATE = 48_000


class RtpCodec(NamedTuple):
    """An RTP audio codec: its usual payload type, its name in FFmpeg, and its rates of samples and clock."""

    payload_type: int
    ffmpeg_name: str
    rate: int
    clock_rate: int = CLOCK_RATE

    def open(self, mode: str) -> av.AudioCodecContext:
        context = cast(av.AudioCodecContext, av.CodecContext.create(self.ffmpeg_name, mode))  # type: ignore[call-overload]
        context.sample_rate, context.layout, context.format = self.rate, "mono", "s16"
        return context


CODECS = {
    "pcmu": RtpCodec(PCMU, "pcm_mulaw", 8000),
    "pcma": RtpCodec(PCMA, "pcm_alaw", 8000),
    "g722": RtpCodec(G722, "g722", 16000),
    "opus": RtpCodec(FIRST_DYNAMIC_TYPE, "libopus", SAMPLE_RATE, OPUS_CLOCK_RATE),
}


def codec_named(name: str) -> RtpCodec:
    if name.lower() not in CODECS:
        raise VadmuxError(f"{setting('rtp_codec')} is one of {', '.join(CODECS)}, not {name!r}")
    return CODECS[name.lower()]


def pcm_frame(pcm: bytes, rate: int) -> av.AudioFrame:
    frame = av.AudioFrame.from_ndarray(np.frombuffer(pcm, "<i2")[None], "s16", "mono")
    frame.sample_rate = rate
    return frame


def encoded(encoder: av.AudioCodecContext, pcm: bytes) -> Bytes:
    packets = encoder.encode(pcm_frame(pcm, encoder.sample_rate))
    return np.frombuffer(b"".join(map(bytes, packets)), np.uint8)


def decoded(decoder: av.AudioCodecContext, payload: bytes) -> Samples:
    return from_pcm(b"".join(frame.to_ndarray().tobytes() for frame in decoder.decode(av.Packet(payload))))


@functools.cache
def g711_levels() -> Samples:
    """The sample that each byte stands for: in μ-law, then in A-law."""
    return np.stack([decoded(CODECS[name].open("r"), bytes(range(256))) for name in ("pcmu", "pcma")])


@functools.cache
def g711_bytes(codec: RtpCodec) -> Bytes:
    """The byte for each 16-bit sample, from the lowest up."""
    return encoded(codec.open("w"), np.arange(-32768, 32768, dtype="<i2").tobytes()).copy()
