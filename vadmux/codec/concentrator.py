"""A concentrator lets a bank's work follow the calls, wherever on the trunk they are.

A bank does the same work for each of its lanes, busy or not. So, as in an exchange, only a busy channel is
connected to a lane, and the bank is kept a little wider than the busy channels need.

event                                     then
a channel has sound                       it seizes a spare lane, before any of that sound is processed
it has had none for ten seconds           its lane is reset, and is spare again
it is reset, as a call begins or ends     it has a clean lane for half a second, and keeps that if sound comes
no lane would be left spare               the bank is widened, with copies of a spare lane
the calls would fit a much narrower bank  the bank is narrowed; each call's state moves with it
most channels are busy                    each channel has the lane of its own number, so nothing is copied

Spare lanes run on an idle channel's input. So a call finds its lane as it would have found its own channel.
"""

from collections import deque
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vadmux.codec.adpcm import SILENT
from vadmux.codec.subband import MovableEncoder
from vadmux.lanes import WIDTH
from vadmux.units import FRAME_RATE, Array, Flags, Ints, Samples

# With fewer channels, the concentrator would cost as much as it saves.
FEWEST_CHANNELS = 64
# The first is longer than any look-ahead or wait. The second lets a gate close and a coder be flushed.
HELD_FRAMES, HELD_AFTER_RESET_FRAMES = 10 * FRAME_RATE, FRAME_RATE // 2
# Once every channel has had sound within this time, none is looked at for as long, or until one is reset.
_UNWATCHED_FRAMES = FRAME_RATE
# A new width has room for this many times the calls. It is narrowed once this share of it would do.
_HEADROOM, _NARROWED_AT = 5 / 4, 2 / 3
# A bank that would need more than this share of the channels has them all.
_MOST_CONCENTRATED = 3 / 4


class MovableBank(Protocol):
    """A bank whose channels can be reset, and moved to other lanes."""

    def reset(self, channel: int) -> None:
        """Forget one channel's call."""

    def rearrange(self, order: Array) -> None:
        """Become a bank of `len(order)` channels, in which channel `i` goes on from where `order[i]` is."""


def _in_use(signal: Array) -> Flags:
    """The columns that are not all zeros or all False."""
    if signal.dtype != np.float32:
        return np.logical_or.reduce(signal)
    # Integers are combined several times as fast. The shift drops the sign, since -0.0 is silence too.
    return np.bitwise_or.reduce(signal.view(np.uint32)) << 1 != 0


class Concentrator:
    """Connects the busy channels to the lanes of some banks, which are made with a lane for every channel.

    For each block, call `follow`, give the banks what `gather` returns, and `scatter` their results. The
    channel or the lane is every array's last axis. If it is not `enabled`, each channel keeps its own lane.
    """

    def __init__(self, channels: int, banks: Sequence[MovableBank], enabled: bool = True) -> None:
        self._channels, self.banks = channels, banks
        self.enabled = enabled and channels >= FEWEST_CHANNELS
        self._now = self._all_busy_until = 0
        self._held_until = np.zeros(channels, np.int64)
        self._connected, self._has_sounded = np.zeros((2, channels), np.bool_)
        # Each busy channel's lane, and the channel whose input each lane is given.
        self.lane_of = self._channel_of = np.arange(channels)
        # The lanes of no channel. The one that has been spare for longest comes first.
        self._spare: deque[int] = deque()
        self._busy_channels = self._busy_lanes = self.lane_of[:0]
        # Whether each channel has the lane of its own number.
        self._is_direct = True
        self._has_started = False

    @property
    def width(self) -> int:
        """How many lanes the banks have now."""
        return len(self._channel_of)

    def follow(self, frames: int, *signals: Array) -> None:
        """Let time pass. A channel is busy if any of these [row, channel] arrays has anything but zeros."""
        self._now += frames
        if not self.enabled or self._now < self._all_busy_until:
            return
        for busy in map(_in_use, signals):
            self._held_until[busy] = self._now + HELD_FRAMES
            self._has_sounded |= busy
        self._connect()
        if self._is_direct and self._held_until.min() > self._now + HELD_FRAMES - _UNWATCHED_FRAMES:
            self._all_busy_until = self._now + _UNWATCHED_FRAMES

    def has_lane(self, channel: int) -> bool:
        return self._is_direct or bool(self._connected[channel])

    def gather(self, by_channel: Array) -> Array:
        return by_channel if self._is_direct else by_channel.take(self._channel_of, axis=-1)

    def scatter(self, by_lane: Array, idle: float = 0) -> Array:
        """The channels that have no lane get the value `idle`."""
        if self._is_direct:
            return by_lane
        by_channel = np.zeros((*by_lane.shape[:-1], self._channels), by_lane.dtype)
        if idle:
            by_channel.fill(idle)
        by_channel[..., self._busy_channels] = by_lane.take(self._busy_lanes, axis=-1)
        return by_channel

    def reset(self, channel: int) -> None:
        """Forget a channel's call. It is left with a lane, and others may move to make room for that."""
        self._held_until[channel], self._has_sounded[channel] = self._now + HELD_AFTER_RESET_FRAMES, False
        self._all_busy_until = 0
        if not self.has_lane(channel):
            self._connect()
        self._reset_lane(int(self.lane_of[channel]))

    def _reset_lane(self, lane: int) -> None:
        for bank in self.banks:
            bank.reset(lane)

    def _connect(self) -> None:
        """Free the lanes whose time is up, and find lanes for the channels that have become busy."""
        busy, before = self._held_until > self._now, self._connected
        if self._has_started and busy.tobytes() == before.tobytes():
            return
        self._has_started, self._connected = True, busy
        leaving = before & ~busy
        for lane in self.lane_of[leaving & self._has_sounded].tolist():
            self._reset_lane(lane)
        self._has_sounded &= busy
        self._spare += self.lane_of[leaving].tolist()
        count = int(np.count_nonzero(busy))
        width = self._width_for(count)
        if width != self.width:
            self._resize(width, staying=busy if self._is_direct else busy & before)
        elif self._is_direct:
            self._spare.clear()
        else:
            for channel in np.flatnonzero(busy & ~before).tolist():
                self.lane_of[channel] = self._spare.popleft()
        if not self._is_direct:
            self._busy_channels = np.flatnonzero(busy)
            self._busy_lanes = self.lane_of[self._busy_channels]
            self._channel_of[:] = busy.argmin()
            self._channel_of[self._busy_lanes] = self._busy_channels

    def _width_for(self, count: int) -> int:
        """The width stays as it is while it will do, since a change copies the state of every call."""
        fitting = (int(count * _HEADROOM) // WIDTH + 1) * WIDTH
        if fitting > self.width * _NARROWED_AT and (self._is_direct or count < self.width):
            return self.width
        return fitting if fitting <= self._channels * _MOST_CONCENTRATED else self._channels

    def _resize(self, width: int, staying: Flags) -> None:
        """The channels that are `staying` take their state with them. All other lanes copy a spare one."""
        spare = int(self._held_until.argmin()) if self._is_direct else self._spare[0]
        lane_of = np.arange(self._channels)
        if width < self._channels:
            lane_of = np.cumsum(self._connected) - 1
        order = np.full(width, spare)
        order[lane_of[staying]] = self.lane_of[staying]
        for bank in self.banks:
            bank.rearrange(order)
        self.lane_of, self._channel_of = lane_of, np.arange(width)
        self._is_direct = width == self._channels
        self._spare = deque(range(int(np.count_nonzero(self._connected)), width))


class ConcentratedEncoder:
    """An encoder behind a concentrator. It takes and gives what the encoder does, for all the channels."""

    def __init__(self, encoder: MovableEncoder, enabled: bool = True) -> None:
        self._encoder, self._concentrator = encoder, Concentrator(encoder.channels, [encoder], enabled)

    def process(self, samples: Samples, modes: Ints) -> Ints:
        lanes = self._concentrator
        lanes.follow(len(modes), samples, modes < SILENT)
        return lanes.scatter(self._encoder.process(lanes.gather(samples), lanes.gather(modes)))

    def reset(self, channel: int) -> None:
        self._concentrator.reset(channel)
