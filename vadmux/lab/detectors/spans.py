"""Finds the spans of a recording that a transmitter would send as speech."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from vadmux.api.arrays import checked_samples
from vadmux.detect.base import Detector
from vadmux.detect.gate import check_gate, gate_all
from vadmux.detect.names import make_detector
from vadmux.lab.detectors.scores import spans_of
from vadmux.media.labels import Span
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Flags, Samples


@dataclass(frozen=True)
class Candidate:
    """A detector with its settings and gate. None leaves that part of the gate to the detector."""

    detector: str = "stepsize"
    settings: Mapping[str, object] = field(default_factory=dict)
    lookahead_ms: float | None = None
    hangover_ms: float | None = None


class SpanFinder:
    """Takes audio in blocks of any length, and keeps one flag for each 2 ms."""

    def __init__(self, candidate: Candidate) -> None:
        self.detector: Detector = make_detector(candidate.detector, candidate.settings)
        lookahead_ms, hangover_ms = candidate.lookahead_ms, candidate.hangover_ms
        self.lookahead_ms = self.detector.lookahead_ms if lookahead_ms is None else lookahead_ms
        self.hangover_ms = self.detector.hangover_ms if hangover_ms is None else hangover_ms
        self._samples_taken = 0
        self._decisions = bytearray()
        check_gate(self.lookahead_ms, self.hangover_ms)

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


def detect_speech(
    samples: Samples,
    detector: str = "stepsize",
    settings: Mapping[str, object] | None = None,
    *,
    lookahead_ms: float | None = None,
    hangover_ms: float | None = None,
) -> list[Span]:
    """The spans of 12 kHz mono audio that are sent as speech, as (start, end) in seconds."""
    finder = SpanFinder(Candidate(detector, settings or {}, lookahead_ms, hangover_ms))
    finder.process(checked_samples(samples))
    finder.finish()
    return finder.spans()
