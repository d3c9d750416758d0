"""Mixes noise into labelled speech, at a ratio set on the active speech level."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.media.audio import read_audio
from vadmux.media.files import FileName
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Flags, Samples

GENERATED = ("white", "hoth")

# Hoth's room noise as IEEE 269 tabulates it: spectrum density in dB at each third of an octave.
_HOTH_HZ = 100 * 10 ** (np.arange(19) / 10)
_HOTH_DB = (
    *(32.4, 30.9, 29.1, 27.6, 26.0, 24.4, 22.7, 21.1, 19.5, 17.8),
    *(16.2, 14.6, 12.9, 11.3, 9.6, 7.8, 5.4, 2.6, -1.3),
)


@dataclass(frozen=True, eq=False)
class Noise:
    """Noise to add to speech, at a signal-to-noise ratio.

    `source` is "white", "hoth", or a 12 kHz recording, which is looped from a random start.
    """

    source: "str | Samples"
    snr_db: float
    seed: int = 0

    def __post_init__(self) -> None:
        require_range("the SNR in dB", self.snr_db, -40, 100)
        require_range("the seed", self.seed, 0, 2**63)
        if isinstance(self.source, str):
            if self.source not in GENERATED:
                raise VadmuxError(f"noise must be white, hoth or a recording, not {self.source!r}")
        elif np.ndim(self.source) != 1 or not np.isfinite(self.source).all() or not np.any(self.source):
            raise VadmuxError("recorded noise must be one channel of finite samples, and not silent")

    def mixed_into(self, samples: Samples, speech: Flags, take: int = 0) -> Samples:
        """Each `take` gets other noise. A mix that would pass full scale is turned down, not clipped."""
        return self.mixed_at(samples, active_level(samples, speech), take)

    def mixed_at(self, samples: Samples, level: np.floating, take: int = 0) -> Samples:
        """For speech whose RMS is `level`."""
        noise = self.samples(len(samples), np.random.default_rng([self.seed, take]))
        if not noise.std():
            raise VadmuxError("the stretch of recorded noise that falls on it is silent")
        mixed = samples + noise * (level / noise.std() * 10 ** (-self.snr_db / 20))
        return (mixed / max(1, np.abs(mixed).max())).astype(np.float32)

    def samples(self, length: int, rng: np.random.Generator) -> Array:
        if not isinstance(self.source, str):
            return np.resize(np.roll(self.source, -rng.integers(len(self.source))), length)
        if self.source == "white":
            return rng.standard_normal(length, np.float32)
        size = 1 << length.bit_length()
        hertz = np.fft.rfftfreq(size, 1 / SAMPLE_RATE)
        db = np.interp(np.log(np.maximum(hertz, 1)), np.log(_HOTH_HZ), _HOTH_DB, left=-np.inf)
        return np.fft.irfft(np.fft.rfft(rng.standard_normal(size, np.float32)) * 10 ** (db / 20))[:length]


def active_level(samples: Samples, speech: Flags) -> np.floating:
    """The RMS of the speech alone."""
    active = samples[: len(speech) * FRAME_SAMPLES][speech.repeat(FRAME_SAMPLES)[: len(samples)]]
    if not len(active) or not active.std():
        raise VadmuxError("it has no labelled speech to set the noise level on")
    return active.std()


def noise_source(name: FileName) -> "str | Samples":
    """What a user means by "white", "hoth", or the name of an audio file."""
    if isinstance(name, str) and name.lower() in GENERATED:
        return name.lower()
    if not Path(name).exists():
        raise VadmuxError(
            f"{setting('noise')} must be white, hoth or an audio file, and there is no file {name}"
        )
    return read_audio(name)
