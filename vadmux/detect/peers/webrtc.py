"""WebRTC's Gaussian-mixture detector, as a peer to compare with."""

from dataclasses import dataclass

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.blocks import BlockDetector
from vadmux.errors import VadmuxError, import_extra, require_range
from vadmux.units import Flags, Samples


class WebRtc(BlockDetector):
    """WebRTC's detector. The library gives only its decision, so that is the statistic too."""

    @dataclass(frozen=True)
    class Settings:
        mode: int = 2
        block_ms: int = 10

        def __post_init__(self) -> None:
            require_range("mode", self.mode, 0, 3)
            if self.block_ms not in (10, 20, 30):
                raise VadmuxError(f"block_ms must be 10, 20 or 30, not {self.block_ms}")

    rate = 16_000
    tradeoff = ("mode", (0, 1, 2, 3))

    def __init__(self, settings: Settings | None = None) -> None:
        settings = settings or self.Settings()
        self.block_ms = settings.block_ms
        super().__init__(settings)
        self._vad = import_extra("webrtcvad", "peers").Vad(settings.mode)

    def decide_blocks(self, blocks: Samples) -> Flags:
        pcm = np.rint(blocks * 32768).clip(-32768, 32767).astype(np.int16)
        decisions = np.array([self._vad.is_speech(block.tobytes(), self.rate) for block in pcm], np.bool_)
        self.reading = Reading(float(decisions[-1]), 0.5, 0.5)
        return decisions
