"""Finds the spans of a recording that a transmitter would send as speech."""

import numpy as np

from vadmux.detect.gate import gate_all
from vadmux.media.flags import spans_of
from vadmux.media.labels import Span
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Flags, Samples
from vadmux.voice import VoiceSettings


class SpanFinder:
    """Runs a detector and its gate on audio in blocks of any length, and keeps a flag for each 2 ms."""

    def __init__(self, voice: VoiceSettings) -> None:
        self.name = voice.detector
        self.detector = voice.make_detector()
        self.lookahead_ms, self.hangover_ms = voice.gate_ms(self.detector)
        self._samples_taken = 0
        self._decisions = bytearray()

    @property
    def seconds(self) -> float:
        return self._samples_taken / SAMPLE_RATE

    def process(self, samples: Samples) -> None:
        self._samples_taken += len(samples)
        self._decisions += self.detector.process(samples).tobytes()

    def finish(self) -> None:
        """Complete the last frame with zeros."""
        if missing := -self._samples_taken % FRAME_SAMPLES:
            self._decisions += self.detector.process(np.zeros(missing, np.float32)).tobytes()

    def decisions(self) -> Flags:
        return np.frombuffer(self._decisions, np.bool_).copy()

    def sent(self) -> Flags:
        """The decisions after the gate, in the input's time."""
        return gate_all(self.decisions(), self.lookahead_ms, self.hangover_ms)

    def spans(self) -> list[Span]:
        return [(start, min(end, self.seconds)) for start, end in spans_of(self.sent())]
