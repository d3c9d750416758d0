"""What every detector is: a causal state object that gives one decision per 2 ms frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from vadmux.units import Array, Flags, Samples


class Reading(NamedTuple):
    """A detector's latest statistic and the thresholds at which speech starts and ends, in its own unit."""

    statistic: float = 0.0
    on_threshold: float = 0.0
    off_threshold: float = 0.0


class DetectorBank(Protocol):
    """One detector on many channels."""

    def process(self, samples: Samples) -> Flags:
        """Take whole frames as [sample, channel] and return decisions as [frame, channel]."""

    def reading(self, channel: int) -> Reading: ...

    def reset(self, channel: int) -> None:
        """Start one channel afresh, for a new call."""

    def rearrange(self, order: Array) -> None:
        """Become a bank in which channel `i` goes on from where channel `order[i]` is."""


class Detector:
    """The base class of speech detectors.

    At the end of each 2 ms frame, a detector decides from the audio so far whether it hears speech.
    """

    @dataclass(frozen=True)
    class Settings:
        """A subclass with settings replaces this with a frozen dataclass of its own."""

    # The longest time from the start of some audio to the decision that describes it.
    delay_ms: float = 0.0
    # The gate's look-ahead and hangover for this detector, unless the user sets them.
    lookahead_ms: float = 32.0
    hangover_ms: float = 100.0
    # The setting that trades clipping for silence, and values that span its useful range.
    tradeoff: ClassVar[tuple[str, tuple[float, ...]] | None] = None

    def __init__(self, settings: Any = None) -> None:
        self.settings: Any = self.Settings() if settings is None else settings
        self.reading = Reading()

    def process(self, samples: Samples) -> Flags:
        """Take 12 kHz samples, any number, and return a decision for each frame that they complete."""
        raise NotImplementedError

    def bank(self, channels: int) -> DetectorBank:
        """Make a bank of new detectors with these settings. A vectorized detector overrides this."""
        return SeparateChannels(lambda: type(self)(self.settings), channels)


class SeparateChannels:
    """A bank made of one detector object per channel."""

    def __init__(self, make: Callable[[], Detector], channels: int) -> None:
        self._make = make
        self._detectors = [make() for _ in range(channels)]
        self._dropped: list[Detector] = []

    def process(self, samples: Samples) -> Flags:
        columns = [
            detector.process(np.ascontiguousarray(samples[:, channel]))
            for channel, detector in enumerate(self._detectors)
        ]
        return np.stack(columns, axis=1).astype(np.bool_, copy=False)

    def reading(self, channel: int) -> Reading:
        return self._detectors[channel].reading

    def reset(self, channel: int) -> None:
        self._detectors[channel] = self._make()

    def rearrange(self, order: Array) -> None:
        """A concentrator drops and copies only idle channels, so one that was dropped can stand for a copy.

        A detector cannot always be copied, and may be too slow to make many of under calls.
        """
        unmoved, detectors = dict(enumerate(self._detectors)), []
        self._dropped += [unmoved.pop(channel) for channel in unmoved.keys() - order.tolist()]
        for channel in order.tolist():
            if channel in unmoved:
                detectors.append(unmoved.pop(channel))
            else:
                detectors.append(self._dropped.pop() if self._dropped else self._make())
        self._detectors = detectors
