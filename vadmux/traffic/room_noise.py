"""Noise around each of a trunk's talkers. It runs on unbroken, however their speech is cut and joined."""

from collections.abc import Sequence

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.jit import bank_kernel
from vadmux.traffic.noise import Noise, active_level
from vadmux.traffic.recording import Recording
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Array, Ints, Samples

_GENERATED_S = 80


@bank_kernel
def _mix(positions: Array, noise: Samples, gains: Samples, recordings: Ints, samples: Samples) -> None:
    for frame in range(len(recordings)):
        for talker in range(len(positions)):
            own, added = gains[recordings[frame, talker]]
            position = positions[talker]
            for row in range(frame * FRAME_SAMPLES, (frame + 1) * FRAME_SAMPLES):
                samples[row, talker] = own * samples[row, talker] + added * noise[position]
                position = position + 1 if position + 1 < len(noise) else 0
            positions[talker] = position


class RoomNoise:
    """The noise that is added to each synthetic talker.

    The SNR is set on the speech of each recording. A mix that might pass full scale is turned down. `starts`
    has each talker's position in the noise, from 0 to 1.
    """

    def __init__(self, noise: Noise, recordings: Sequence[Recording], starts: Sequence[float]) -> None:
        length = _GENERATED_S * SAMPLE_RATE if isinstance(noise.source, str) else len(noise.source)
        loop = noise.samples(length, np.random.default_rng(noise.seed))
        if not loop.std():
            raise VadmuxError("the recorded noise is silent")
        self._noise = (loop / loop.std() * 10 ** (-noise.snr_db / 20)).astype(np.float32)
        gains, loudest = [], np.abs(self._noise).max()
        for each in recordings:
            try:
                level = active_level(each.samples, each.speech)
            except VadmuxError as error:
                raise VadmuxError(f"cannot add noise to {each.name}: {error}") from error
            scale = 1 / max(1, np.abs(each.samples).max() + level * loudest)
            gains.append((scale, scale * level))
        self._gains = np.array(gains, np.float32)
        self._positions = (np.array(starts) * length).astype(np.int64)
        self._recordings = np.zeros(len(starts), np.int32)
        self._changes: list[tuple[int, int, int]] = []

    def follow(self, talker: int, recording: int, frame: int) -> None:
        """The talker plays this recording from that frame of the coming block."""
        self._changes.append((talker, recording, frame))

    def add_to(self, samples: Samples) -> None:
        recordings = np.tile(self._recordings, (len(samples) // FRAME_SAMPLES, 1))
        for talker, recording, frame in self._changes:
            recordings[frame:, talker] = self._recordings[talker] = recording
        self._changes.clear()
        _mix(self._positions, self._noise, self._gains, recordings, samples)
