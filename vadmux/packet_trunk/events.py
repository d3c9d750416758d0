"""What a format 3 terminal has just sent or played, as watchers and the lab see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.packet_trunk.message import slot_bytes
from vadmux.packet_trunk.receiver import PeriodHeard
from vadmux.packet_trunk.sender import PeriodShared
from vadmux.trunk.rate_modes import Shares
from vadmux.trunk.sender import TrunkSent
from vadmux.trunk.terminal import PeriodsPlayed, PeriodsSent
from vadmux.units import TICK_FRAMES, Array, Flags, Ints

# In a period's modes, speech below the codec's good rate is marked as the first of ADPCM's lower modes.
_BELOW_GOOD = -1


@dataclass(frozen=True)
class PacketsSent(PeriodsSent):
    """The periods that a format 3 trunk has just sent, which may be none.

    `periods` describes them in rows of 10 ms, as for the other formats. The arrays here have a row for each
    whole period. `wire_bytes` counts all that the line is charged for, and `data_bytes` the data slots.
    """

    packet_bytes: Ints  # [period, talker]
    data_bytes: Ints
    wire_bytes: Ints


@dataclass(frozen=True)
class PacketsPlayed(PeriodsPlayed):
    """One period that a format 3 trunk has just played."""

    packet_bytes: Ints  # [talker]
    concealed: Flags  # [talker]


def _modes(sizes: Ints, good_bytes: int) -> Ints:
    return np.where(sizes == 0, SILENT, np.where(sizes < good_bytes, _BELOW_GOOD, FULL_RATE)).astype(np.int32)


def packet_sizes(shared: Sequence[PeriodShared], talkers: int) -> Ints:
    sizes = np.zeros((len(shared), talkers), np.int32)
    for row, period in zip(sizes, shared, strict=True):
        packets = period.contents.packets
        row[list(packets)] = list(map(len, packets.values()))
    return sizes


def data_sizes(shared: Sequence[PeriodShared]) -> Ints:
    return np.array([slot_bytes(period.slots_taken) for period in shared], np.int32)


def in_ticks(shared: Sequence[PeriodShared], sizes: Ints, ticks: int, good_bytes: int) -> TrunkSent:
    """Periods of so many ticks, as the rows of 10 ms that the counters and the lab take from every trunk."""

    def rows(each: Sequence[Array], kind: type) -> Array:
        return np.array(each, kind).reshape(sizes.shape).repeat(ticks, axis=0)

    def spread(totals: Sequence[int] | Array) -> Ints:
        return ((np.array(totals, np.int32)[:, None] + np.arange(ticks)) // ticks).astype(np.int32).ravel()

    wanted, granted, lags, waiting = ([period.allocation[field] for period in shared] for field in range(4))
    modes = _modes(sizes, good_bytes).repeat(ticks * TICK_FRAMES, axis=0)
    slots = spread([period.slots_offered for period in shared])
    shares = Shares(modes, np.zeros_like(slots), spread(8 * sizes.sum(axis=1)), slots)
    return TrunkSent(
        np.zeros((len(slots), 0), np.uint8),
        rows(wanted, np.bool_),
        rows(granted, np.bool_),
        shares,
        rows(lags, np.int32) * np.int32(ticks),
        rows(waiting, np.bool_),
        rows([period.vbd for period in shared], np.bool_),
        rows([period.admitted for period in shared], np.bool_),
    )


def as_played(heard: PeriodHeard, gap_frames: int, ticks: int, good_bytes: int) -> PacketsPlayed:
    modes = _modes(heard.packet_bytes, good_bytes)
    if not heard.whole:
        modes[heard.packet_bytes == 0] = LOST
    return PacketsPlayed(
        heard.samples,
        gap_frames,
        np.tile(modes, (ticks * TICK_FRAMES, 1)),
        np.full(ticks, heard.whole),
        np.tile(heard.vbd, (ticks, 1)),
        heard.packet_bytes,
        heard.concealed,
    )
