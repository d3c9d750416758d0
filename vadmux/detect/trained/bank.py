"""A trained detector as a bank: features, the network, the guard, then a threshold with hysteresis."""

from typing import Protocol

import numpy as np

from vadmux.detect.base import Reading
from vadmux.detect.trained.guard import SignalGuard
from vadmux.detect.trained.levels import HOP_FRAMES, HOP_SAMPLES
from vadmux.detect.trained.network import SPEECH, Network, Weights
from vadmux.errors import VadmuxError
from vadmux.jit import bank_kernel
from vadmux.units import FRAME_SAMPLES, Array, Flags, Samples

# Long input is taken in pieces of about this many samples in all, which stay in the CPU's cache.
_PIECE_SAMPLES = 1 << 16


class Features(Protocol):
    """Computes a network's input features for a bank of channels."""

    def process(self, samples: Samples) -> tuple[Samples, Samples]:
        """Take whole hops. Return [hop, feature, channel], and the level in dBov as [hop, channel]."""

    def reset(self, channel: int) -> None: ...

    def rearrange(self, order: Array) -> None: ...


class Statistic(Protocol):
    """Maps the network's output to the scale of a detector's thresholds."""

    def process(self, log_odds: Samples) -> Samples:
        """Take the log odds of speech as [hop, channel], and return the statistic in the same shape."""

    def reset(self, channel: int) -> None: ...

    def rearrange(self, order: Array) -> None: ...


@bank_kernel
def _anticipate(log_odds: Samples, lead: float, last: Samples, speech: Samples) -> None:
    """Add a share of any rise to the log odds of speech, so that an onset is caught a hop sooner."""
    for hop in range(len(speech)):
        for channel in range(len(last)):
            now = log_odds[hop, SPEECH, channel]
            speech[hop, channel] = now + np.float32(lead) * max(now - last[channel], np.float32(0))
            last[channel] = now


@bank_kernel
def _decide(
    statistics: Samples, sustained: Flags, on: float, off: float, latest: Samples, decisions: Flags
) -> None:
    """Apply the thresholds. The first row of `decisions` holds the decisions already in force.

    A hop that the guard flags as `sustained` gets a statistic above the `on` threshold.
    """
    for hop in range(len(statistics)):
        for channel in range(len(latest)):
            statistic = statistics[hop, channel]
            latest[channel] = max(statistic, on + 1) if sustained[hop, channel] else statistic
            decisions[hop + 1, channel] = latest[channel] > (off if decisions[hop, channel] else on)


class TrainedBank:
    """A trained detector running on a bank of channels.

    `lead` is the share of the latest rise in the log odds that is added to them before the statistic is
    taken. A decision holds from the frame that completes its hop until the next hop is complete.
    """

    def __init__(
        self,
        channels: int,
        features: Features,
        weights: Weights,
        statistic: Statistic,
        on: float,
        off: float,
        lead: float,
    ) -> None:
        self._features, self._network, self._guard = (
            features,
            Network(weights, channels),
            SignalGuard(channels),
        )
        self._statistic, self._lead = statistic, lead
        self._last_odds = np.full(channels, np.inf, np.float32)
        self._thresholds = (float(on), float(off))
        self._hop = np.zeros((HOP_SAMPLES, channels), np.float32)
        self._held = 0
        self._latest = np.full(channels, off, np.float32)
        self._decision = np.zeros(channels, np.bool_)

    def process(self, samples: Samples) -> Flags:
        frames, channels = len(samples) // FRAME_SAMPLES, len(self._latest)
        if samples.shape != (frames * FRAME_SAMPLES, channels):
            raise VadmuxError(f"expected whole frames of {channels} channels, not the shape {samples.shape}")
        first_frame = self._held // FRAME_SAMPLES + 1
        decisions = np.empty(((self._held + len(samples)) // HOP_SAMPLES + 1, channels), np.bool_)
        decisions[0], done = self._decision, 0
        piece = max(_PIECE_SAMPLES // (channels * HOP_SAMPLES), 1) * HOP_SAMPLES
        while len(samples):
            if self._held or len(samples) < HOP_SAMPLES:
                taken = min(HOP_SAMPLES - self._held, len(samples))
                self._hop[self._held : self._held + taken] = samples[:taken]
                self._held = (self._held + taken) % HOP_SAMPLES
                hops = self._hop[: 0 if self._held else None]
            else:
                taken = min(len(samples) - len(samples) % HOP_SAMPLES, piece)
                hops = samples[:taken]
            if len(hops):
                self._decide(hops, decisions[done:])
            samples, done = samples[taken:], done + len(hops) // HOP_SAMPLES
        self._decision = decisions[-1]
        return decisions.repeat(HOP_FRAMES, axis=0)[first_frame : first_frame + frames]

    def reading(self, channel: int) -> Reading:
        return Reading(float(self._latest[channel]), *self._thresholds)

    def reset(self, channel: int) -> None:
        """Start one channel afresh. Hops are common to all channels, so its first begins with zeros."""
        for part in self._features, self._network, self._guard, self._statistic:
            part.reset(channel)
        self._hop[:, channel], self._last_odds[channel] = 0, np.inf
        self._latest[channel], self._decision[channel] = self._thresholds[1], False

    def rearrange(self, order: Array) -> None:
        for part in self._features, self._network, self._guard, self._statistic:
            part.rearrange(order)
        self._hop, self._last_odds = self._hop.take(order, axis=1), self._last_odds[order]
        self._latest, self._decision = self._latest[order], self._decision[order]

    def _decide(self, hops: Samples, decisions: Flags) -> None:
        features, levels = self._features.process(hops)
        log_odds = self._network.process(features)
        speech = np.empty_like(levels)
        _anticipate(log_odds, self._lead, self._last_odds, speech)
        statistics = self._statistic.process(speech)
        _decide(statistics, self._guard.process(log_odds, levels), *self._thresholds, self._latest, decisions)
