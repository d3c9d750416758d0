"""One talker's packets to sound, with smooth edges where a talkspurt starts, ends or is lost."""

import numpy as np

from vadmux.codec.base import Codec
from vadmux.units import Samples

# Comfort noise joins a loss after the first of these times, and is all that is left after the second.
_NOISE_AFTER_MS, _LONGEST_CONCEALED_MS = 40, 120
# Speech fades over 5 ms, as comfort noise does.
_FADE_SAMPLES = 60
_FADE_IN = np.linspace(0, 1, _FADE_SAMPLES, dtype=np.float32)


class Playback:
    """The decoder of one talker, whatever the codec."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self._ending: Samples | None = None
        self._lost_ms = 0

    @property
    def active(self) -> bool:
        """Whether the last period was speech, so that the next must carry it on or fade it out."""
        return self._ending is not None

    @property
    def has_background(self) -> bool:
        """Whether the last period had the talker's own background noise, and so needs no comfort noise."""
        return self.active and self._lost_ms <= _NOISE_AFTER_MS

    def play(self, packet: bytes | None, lost: bool) -> Samples:
        """One period. With no packet, the talker is silent unless the packet was `lost`."""
        decoded = self._codec.decode(packet) if packet else None
        if decoded is not None:
            self._lost_ms = 0
        elif (lost or packet is not None) and self.active and self._lost_ms < _LONGEST_CONCEALED_MS:
            self._lost_ms += self._codec.period_ms
            decoded = self._codec.conceal()
        if decoded is None:
            return self._fade_out()
        audio = decoded.astype(np.float32)
        if not self.active:
            audio[:_FADE_SAMPLES] *= _FADE_IN
        self._ending = audio[-_FADE_SAMPLES:]
        return audio

    def reset(self) -> None:
        self._codec.reset()
        self._ending = None

    def _fade_out(self) -> Samples:
        """The last samples are played backwards, which joins them without a click."""
        audio = np.zeros(self._codec.period_samples, np.float32)
        if self._ending is not None:
            audio[:_FADE_SAMPLES] = (self._ending * _FADE_IN)[::-1]
        self._ending = None
        return audio
