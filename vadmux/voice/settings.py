"""The choices that a transmitter makes about speech."""

from dataclasses import dataclass

from vadmux.config.option import positional
from vadmux.config.voice import VoiceOptions
from vadmux.detect.base import Detector
from vadmux.detect.gate import check_gate
from vadmux.detect.names import make_detector
from vadmux.errors import VadmuxError, setting


@positional("detector detector_settings lookahead_ms hangover_ms bands data_floor_kbps fec")
@dataclass(frozen=True)
class VoiceSettings(VoiceOptions):
    """The settings that decide how a transmitter detects and codes speech.

    `detector` names the voice activity detector, and `detector_settings` changes that detector's own
    settings. `lookahead_ms` and `hangover_ms` are sent before and after each talkspurt; None leaves them
    to the detector. `bands` is the coder's number of sub-bands, 2 or 5. `data_floor_kbps` is the rate that
    waiting data gets even during speech, by bit stealing: 0, 6 or 12. `fec` turns on forward error
    correction.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data_floor_kbps and self.bands != 2:
            raise VadmuxError(f"{setting('data_floor_kbps')} needs the two-band coder")
        if self.fec and self.bands != 2:
            raise VadmuxError(f"{setting('fec')} needs the two-band coder")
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
