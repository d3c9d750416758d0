"""A detector of your own, beside the default: python own_detector.py

From this folder, commands take it too: vadmux detect call.wav -o - --detector own_detector:Loud
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

import vadmux


class Loud(vadmux.BlockDetector):
    block_ms = 10

    @dataclass(frozen=True)
    class Settings:
        rms: float = 0.01

    def decide(self, block: NDArray[np.float32]) -> bool:
        return bool(np.sqrt(np.mean(block**2)) > self.settings.rms)


if __name__ == "__main__":
    speech = vadmux.load_recordings()[0].samples
    for name in ("own_detector:Loud", "stepsize"):
        spans = vadmux.detect_speech(speech, name)
        print(f"{name}: {sum(end - start for start, end in spans):.1f} s of speech in {len(spans)} spans")
