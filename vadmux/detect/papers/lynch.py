"""Lynch, Josenhans and Crochiere's rule-based endpoint detector (AT&T Bell Laboratories)."""

from dataclasses import dataclass

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.detect.papers.filters import TINY, HighPass
from vadmux.errors import require_range
from vadmux.jit import bank_kernel
from vadmux.units import FRAME_MS, Array, Flags, Samples

_HIGH_PASS_HZ = 60
_PREEMPHASIS = 0.95


class Lynch(BlockDetector):
    """Lynch's detector. It compares the pre-emphasised signal's peaks with the minimum of its short-term
    peaks.

    The comparisons of equations 3 to 8 are reversed from their printed form, as the paper's prose requires.
    All metrics start at zero. The decision is made for each sample, and read at the end of each frame.
    """

    @dataclass(frozen=True)
    class Settings:
        speech_decay: float = 0.9992  # Bs, for each sample: 150 ms
        noise_decay: float = 0.9922  # Bn: 16 ms
        noise_rise: float = 0.999975  # Bt: 5 s
        on_ratio: float = 2.0  # Ts
        off_ratio: float = 1.414  # Tn
        minimum_db: float = -40.0  # Tmin, against full scale

        def __post_init__(self) -> None:
            for name in ("speech_decay", "noise_decay", "noise_rise"):
                require_range(name, getattr(self, name), 0, 1)
            require_range("on_ratio", self.on_ratio, 0, 1000)
            require_range("off_ratio", self.off_ratio, 0, self.on_ratio)
            require_range("minimum_db", self.minimum_db, -120, 0)

    rate = 8000
    block_ms = FRAME_MS
    tradeoff = ("minimum_db", (-58, -52, -46, -40, -34, -28))

    def __init__(self, settings: Settings | None = None) -> None:
        super().__init__(settings)
        own = self.settings
        self._high_pass = HighPass(_HIGH_PASS_HZ, self.rate)
        self._decays = np.array([own.speech_decay, own.noise_decay, own.noise_rise], np.float64)
        self._limits = np.array([own.on_ratio, own.off_ratio, 10 ** (own.minimum_db / 20)])
        self._state = np.zeros(5)

    def decide_blocks(self, blocks: Samples) -> Flags:
        decisions = np.empty(len(blocks), np.bool_)
        _follow(self._high_pass.process(blocks), self._decays, self._limits, self._state, decisions)
        _, speech, _, noise, _ = self._state.tolist()
        on_ratio, off_ratio, minimum = self._limits.tolist()
        self.reading = Reading(speech, on_ratio * noise + minimum, off_ratio * noise + minimum)
        return decisions


@bank_kernel
def _follow(blocks: Array, decays: Array, limits: Array, state: Array, decisions: Array) -> None:
    speech_decay, noise_decay, noise_rise = decays
    on_ratio, off_ratio, minimum = limits
    previous, speech, peak, noise, active = state
    for block in range(len(blocks)):
        for sample in blocks[block]:
            size = abs(sample - _PREEMPHASIS * previous) + TINY
            previous = sample
            speech = max(size, (1 - speech_decay) * size + speech_decay * speech)
            peak = max(size, (1 - noise_decay) * size + noise_decay * peak)
            noise = min(peak, (1 - noise_rise) * peak + noise_rise * noise)
            if speech > on_ratio * noise + minimum:
                active = 1.0
            elif speech < off_ratio * noise + minimum:
                active = 0.0
        decisions[block] = active > 0
    state[0], state[1], state[2], state[3], state[4] = previous, speech, peak, noise, active
