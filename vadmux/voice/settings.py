"""The choices that a transmitter makes about speech."""

from dataclasses import dataclass

from vadmux.config.option import positional
from vadmux.config.voice import VoiceOptions
from vadmux.detect.base import Detector
from vadmux.detect.gate import check_gate
from vadmux.detect.names import make_detector
from vadmux.errors import VadmuxError


@positional("detector detector_settings lookahead_ms hangover_ms bands data_floor_kbps fec")
@dataclass(frozen=True)
class VoiceSettings(VoiceOptions):
    """A transmitter's detector, with its settings by name; its gate in ms; and its 2 or 5 bands.

    Look-ahead and hangover default to the detector's own. `data_floor_kbps` is 0, 6 or 12: the rate that
    waiting data gets during speech, by bit stealing. `fec` turns on forward error correction.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data_floor_kbps and self.bands != 2:
            raise VadmuxError("a data floor needs the two-band coder")
        if self.fec and self.bands != 2:
            raise VadmuxError("error correction needs the two-band coder")
        check_gate(*self.gate_ms(self.make_detector()))

    def make_detector(self) -> Detector:
        """A fresh detector with these settings."""
        return make_detector(self.detector, self.detector_settings)

    def gate_ms(self, detector: Detector) -> tuple[float, float]:
        """The look-ahead and the hangover in force."""
        return (
            detector.lookahead_ms if self.lookahead_ms is None else self.lookahead_ms,
            detector.hangover_ms if self.hangover_ms is None else self.hangover_ms,
        )
