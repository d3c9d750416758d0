"""Codec 2 as a trunk's codec, through the system's libcodec2: python codec2_trunk.py

On Debian, install libcodec2-1.0. From this folder, commands take it too:
vadmux trunk --talkers 4 --line-kbps 16 --codec codec2_trunk:Codec2
"""

import ctypes
import ctypes.util
import weakref

import numpy as np
from numpy.typing import NDArray

import vadmux

Audio = NDArray[np.float32]

# The 3,200 bps mode codes each 20 ms of 8 kHz audio in 8 bytes.
MODE_3200, FRAME_MS, FRAME_SAMPLES, FRAME_BYTES = 0, 20, 160, 8

if not (path := ctypes.util.find_library("codec2")):
    raise vadmux.VadmuxError("libcodec2 is not installed")
library = ctypes.CDLL(path)
library.codec2_create.restype = ctypes.c_void_p


class Resampler:
    """Converts between 12 and 8 kHz by way of 24 kHz, and keeps its filter's state between periods."""

    CUTOFF = 3700 / 12_000
    LOW_PASS = CUTOFF * np.sinc(CUTOFF * np.arange(-48, 49)) * np.hamming(97)

    def __init__(self, up: int, down: int) -> None:
        self.up, self.down, self.state = up, down, np.zeros(len(self.LOW_PASS) - 1)

    def process(self, samples: Audio) -> Audio:
        stuffed = np.zeros(len(samples) * self.up)
        stuffed[:: self.up] = samples * self.up
        joined = np.concatenate((self.state, stuffed))
        self.state = joined[len(stuffed) :]
        return np.array(np.convolve(joined, self.LOW_PASS, "valid")[:: self.down], np.float32)


class Codec2(vadmux.Codec):
    name = "codec2-3200"
    min_kbps = good_kbps = max_kbps = 3.2
    # About 20 ms in Codec 2, and 2 ms in each resampler.
    delay_samples = 288

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self.frames = period_ms // FRAME_MS
        self.open()

    def open(self) -> None:
        self.state = ctypes.c_void_p(library.codec2_create(MODE_3200))
        self.close = weakref.finalize(self, library.codec2_destroy, self.state)
        self.to_8k, self.to_12k, self.last_packet = Resampler(2, 3), Resampler(3, 2), b""

    def encode(self, samples: Audio, budget_bytes: int) -> bytes:
        pcm = np.clip(self.to_8k.process(samples) * 32768, -32768, 32767).astype(np.int16)
        packet = np.zeros((self.frames, FRAME_BYTES), np.uint8)
        for bits, frame in zip(packet, pcm.reshape(self.frames, FRAME_SAMPLES), strict=True):
            library.codec2_encode(self.state, bits.ctypes, frame.ctypes)
        return packet.tobytes()

    def decode(self, packet: bytes) -> Audio | None:
        if len(packet) != self.frames * FRAME_BYTES:
            return None
        self.last_packet, pcm = packet, np.zeros((self.frames, FRAME_SAMPLES), np.int16)
        for index, frame in enumerate(pcm):
            library.codec2_decode(self.state, frame.ctypes, packet[index * FRAME_BYTES :])
        return self.to_12k.process((pcm.ravel() / 32768).astype(np.float32))

    def conceal(self) -> Audio | None:
        """A vocoder's last frame, played again, carries the sound on."""
        return self.decode(self.last_packet[-FRAME_BYTES:] * self.frames)

    def reset(self) -> None:
        self.close()
        self.open()


if __name__ == "__main__":
    speech, encoder, decoder = vadmux.load_recordings()[0].samples, Codec2(40), Codec2(40)
    periods = speech[: len(speech) - len(speech) % encoder.period_samples].reshape(-1, encoder.period_samples)
    packets = [encoder.encode(period, budget_bytes=16) for period in periods]
    heard = np.concatenate([audio for audio in map(decoder.decode, packets) if audio is not None])
    vadmux.write_wav("codec2.wav", heard)
    print(f"wrote codec2.wav from {8 * len(b''.join(packets)) / (40 * len(packets)):.1f} kbps")
