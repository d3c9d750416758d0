"""Players that leave out decoder flushing or comfort noise, so that a listener can hear what each does."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.codec.subband import MovableDecoder
from vadmux.units import FRAME_SAMPLES, Array, Ints, Samples
from vadmux.voice.player import DIGITAL_SILENCE, ConcealingDecoder, SpeechPlayer


class PauseHandling(NamedTuple):
    """What the receiver of one call does in a pause. Neither choice changes a bit on the line."""

    flushing: bool = True
    comfort_noise: bool = True


USUAL_PAUSES = PauseHandling()


class _StoppingDecoder(MovableDecoder):
    """A decoder of one channel that stops in a pause, and resumes with its state as the talkspurt left it.

    The far encoder is flushed all the same, so the two disagree at the start of each talkspurt.
    """

    def process(self, codes: Ints, modes: Array | None = None) -> Samples:
        modes = self._modes(modes, len(codes))
        running = modes[:, 0] != SILENT
        audio = np.zeros((len(codes) * FRAME_SAMPLES, 1), np.float32)
        if running.any():
            audio[running.repeat(FRAME_SAMPLES)] = super().process(codes[running], modes[running])
        return audio


class _ReducedDecoder(ConcealingDecoder):
    def __init__(self, bands: int, pauses: PauseHandling) -> None:
        super().__init__(bands)
        self._adds_noise = pauses.comfort_noise
        if not pauses.flushing:
            self._decoder = _StoppingDecoder(1, bands)

    def _play(self, codes: Ints | None, modes: Ints, noise: Ints) -> Samples:
        return super()._play(
            codes, modes, noise if self._adds_noise else np.full_like(noise, DIGITAL_SILENCE)
        )


class _ReducedPlayer(SpeechPlayer):
    def __init__(self, bands: int, pauses: PauseHandling) -> None:
        super().__init__(bands)
        self._decoder = _ReducedDecoder(bands, pauses)


def make_player(bands: int, pauses: PauseHandling) -> SpeechPlayer:
    """A player for one channel."""
    return SpeechPlayer(bands) if pauses == USUAL_PAUSES else _ReducedPlayer(bands, pauses)
