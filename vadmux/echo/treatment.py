"""Removing the echo from the channels that have it. They are delayed by 10 ms.

Each tick is treated in one of these ways:

| when | what is sent |
|---|---|
| nothing that was played could now come back; or voice-band data | as it is, and AEC3 does not run |
| a DTMF digit; or a talker who masks the echo, and whom AEC3 would turn down | as it is |
| the talker is heard above the echo | through AEC3 |
| only echo | through AEC3, turned down to the background, and marked as background |

The last is needed because AEC3 does not run in the pauses, and so makes its comfort noise too loud. A channel
beyond the limit on cancellers is treated in the same ways without AEC3, which leaves a plain echo suppressor.

Each change is a cross-fade of one tick, and so is the change of delay when echo is found or is gone.
"""

import numpy as np

from vadmux.codec.dtmf import NO_DIGIT, quick_digits
from vadmux.echo.canceller import DELAY_SAMPLES, Canceller
from vadmux.echo.finder import power_of
from vadmux.echo.history import History
from vadmux.echo.levels import SILENCE, Expected
from vadmux.units import TICK_SAMPLES, Array, Flags, Samples

# Echo matters once it is above both of these: a power, and a ratio to the noise.
_FAINTEST, _AUDIBLE = 10 ** (-105 / 10), 10 ** (3 / 10)
# By how much echo may exceed what is expected, since its path is not flat. The same serves for noise.
_MARGIN = 10 ** (6 / 10)
# What AEC3 may leave of the echo's peak, as when a jitter buffer has moved it.
_RESIDUE = 10 ** (-9 / 10)
# AEC3 is bypassed when the talker is _MASKS above the echo, and AEC3 leaves less than _HURT of the power.
_MASKS, _HURT = 10 ** (9 / 10), 10 ** (-2 / 10)
# How many ticks each condition lasts once it is seen: echo is due, a DTMF digit is on, the near end is
# talking, and AEC3 is hurting the talker.
_HOLDS = {"due": 10, "dtmf": 3, "talk": 15, "hurt": 6}
_PROMPT, _LATE, _CANCELLED = range(3)
# `mix` is the share in the output of each of those three signals: undelayed, delayed and cancelled.
_STATE = np.dtype([*((name, np.int8) for name in _HOLDS), ("running", np.bool_), ("mix", np.float32, 3)])
_CLEAN = 0, 0, 0, 0, False, (1, 0, 0)
_RISE = (np.sin((np.arange(TICK_SAMPLES) + 0.5) * np.pi / 2 / TICK_SAMPLES) ** 2).astype(np.float32)


class Treatment:
    """Cancels or suppresses the echo on the channels that have it."""

    def __init__(self, channels: int, played: History, most_cancellers: int) -> None:
        self._played, self._most_cancellers = played, most_cancellers
        self._cancellers: dict[int, Canceller] = {}
        self.has_canceller = np.zeros(channels, np.bool_)
        self._said = np.zeros((DELAY_SAMPLES + TICK_SAMPLES, channels), np.float32)
        self._state = np.array([_CLEAN] * channels, _STATE)

    @property
    def late(self) -> Flags:
        return self._state["mix"][:, _PROMPT] < 1

    def listen(self, tick: Samples) -> None:
        """Take a tick of every channel, since any may be found to have echo."""
        self._said[:DELAY_SAMPLES], self._said[DELAY_SAMPLES:] = self._said[TICK_SAMPLES:], tick

    def share_cancellers(self, found: Flags) -> None:
        """Give cancellers to the first channels that need them, for as long as their echo lasts."""
        for channel in np.flatnonzero(self.has_canceller & ~found & ~self.late).tolist():
            self._release(channel)
        room = self._most_cancellers - len(self._cancellers)
        for channel in np.flatnonzero(found & ~self.has_canceller)[:room].tolist():
            self._cancellers[channel], self.has_canceller[channel] = Canceller(channel, self._played), True

    def skip(self) -> None:
        self._said[:], self._state["running"] = 0, False

    def reset(self, channel: int) -> None:
        self._release(channel)
        self._said[:, channel], self._state[channel] = 0, _CLEAN

    def rearrange(self, order: Array) -> None:
        self._said, self._state = self._said.take(order, axis=1), self._state[order]
        self.has_canceller = self.has_canceller[order]
        self._cancellers = {
            channel: self._cancellers[order[channel]]
            for channel in np.flatnonzero(self.has_canceller).tolist()
        }
        for channel, canceller in self._cancellers.items():
            canceller.channel = channel

    def process(
        self, channels: Array, position: int, expected: Expected, vbd: Flags, dtmf: Flags
    ) -> tuple[Samples, Flags]:
        """Return these channels' tick as [channel, sample], and flags for those that hold only echo.

        `dtmf` flags the channels that are known to be sending DTMF. In-band digits are detected here.
        """
        said, own = np.ascontiguousarray(self._said[:, channels].T), self._state[channels]
        late, prompt = said[:, :TICK_SAMPLES], said[:, DELAY_SAMPLES:]
        power, late_power = power_of(prompt), power_of(late)
        above_echo = power > np.maximum(expected.echo, expected.noise) * _MARGIN
        own["due"][expected.echo > np.maximum(expected.noise * _AUDIBLE, _FAINTEST)] = _HOLDS["due"]
        own["due"][vbd | ~expected.found] = 0
        running = self.has_canceller[channels] & ((own["due"] > 0) | (own["mix"][:, _CANCELLED] > 0))
        cancelled = np.zeros_like(late)
        for row in np.flatnonzero(running).tolist():
            canceller = self._cancellers[int(channels[row])]
            cancelled[row] = canceller.process(prompt[row], position, int(expected.delays[row]))
            # AEC3's delay is just long enough to detect a digit before any of it has gone out.
            if above_echo[row] or own["dtmf"][row]:
                dtmf[row] |= (quick_digits(prompt[row]) != NO_DIGIT).all()
        own["dtmf"][dtmf] = _HOLDS["dtmf"]
        # When AEC3 starts again, its first output is the stale end of its earlier input.
        ready, own["running"] = running & own["running"], running
        raw = np.maximum(power, late_power) + SILENCE
        left = np.where(ready, power_of(cancelled) + SILENCE, raw)
        above_residue = np.minimum(left, raw) > np.maximum(expected.peak * _RESIDUE, expected.noise * _MARGIN)
        own["talk"][(above_echo & (left * _MARGIN > late_power)) | (ready & above_residue)] = _HOLDS["talk"]
        masks = late_power > np.maximum(expected.echo, expected.noise) * _MASKS
        own["hurt"][ready & masks & (left < late_power * _HURT)] = _HOLDS["hurt"]
        due, talks = (
            (own["due"] > 0) & (own["dtmf"] == 0) & (own["hurt"] == 0),
            (own["talk"] > 0) | (own["hurt"] > 0),
        )
        gain = np.sqrt(np.minimum(np.where(talks, raw, expected.noise) / left, 1))
        gain, before = np.where(due, gain, expected.found), own["mix"].copy()
        own["mix"] = np.transpose((~expected.found, gain * ~(due & ready), gain * (due & ready)))
        for name in _HOLDS:
            own[name] -= own[name] > 0
        self._state[channels] = own
        ways = np.stack((prompt, late, cancelled), axis=1)
        treated = (before[:, None] @ ways + (own["mix"] - before)[:, None] @ ways * _RISE)[:, 0]
        # The echo of a steady background is left in, since it is this channel's background too.
        steady = expected.found & ~vbd & (own["dtmf"] == 0) & (raw < expected.echo * _MARGIN)
        return treated, (due | steady) & ~talks

    def _release(self, channel: int) -> None:
        self._cancellers.pop(channel, None)
        self.has_canceller[channel] = False
