"""A terminal is one end of a line: samples and bits in; samples, bits and counters out.

A live node and the lab drive the same terminals. Time is counted in frames, and passes only in `transmit`,
`receive` and `skip`. A terminal in *lockstep* shares its clock with the far end, as in the lab, so it plays
exactly what arrives and has nothing to bridge two clocks.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, NamedTuple

from vadmux.data.counters import LinkCounters
from vadmux.data.datalink import DataLink
from vadmux.link.session import QUIET_S, Arrival
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Bytes, Peer, Samples
from vadmux.wire.fec.level import FALLBACK, FecStats

if TYPE_CHECKING:
    from vadmux.wire.fec.adaptation import Adaptation

_QUIET_FRAMES = QUIET_S * FRAME_RATE
# The far end needs about as long to lock as this end did. Audio waits a little longer than that.
_SETTLE_FRAMES = FRAME_RATE // 5
_RATE_NOTES, _RATE_NOTE_FRAMES = 10, FRAME_RATE // 2


class Speech(NamedTuple):
    """Whole frames of audio to send. `talkers` is how many of the channels have audio."""

    samples: Samples  # [sample, channel]
    verdicts: Bytes | None  # [frame, channel]; None leaves all to the detector
    talkers: int

    def part(self, first: int, frames: int) -> "Speech":
        samples = self.samples[first * FRAME_SAMPLES : (first + frames) * FRAME_SAMPLES]
        verdicts = None if self.verdicts is None else self.verdicts[first : first + frames]
        return Speech(samples, verdicts, self.talkers)


class Use(IntEnum):
    """What became of a channel's frame."""

    IDLE = 0
    DATA = 1
    SPEECH = 2
    FEWER_BITS = 3
    FROZEN_OUT = 4
    LOST = 5
    VBD = 6  # voice-band data


@dataclass(frozen=True)
class LineEvent(ABC):
    """Something that a terminal has sent or played."""

    @abstractmethod
    def uses(self) -> Bytes:
        """A Use for each [frame, channel]. It is computed on demand, since few callers need it."""


@dataclass(frozen=True)
class Sent(LineEvent):
    """The line bytes that a terminal has just sent.

    In trunk format 3, `datagrams` has the same bytes as datagrams or frames, each with its destination.
    """

    line: bytes
    datagrams: Sequence[tuple[bytes, Peer]] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Played(LineEvent):
    """The audio that a terminal has just played.

    The samples follow `gap_frames` that were skipped. Together they keep pace with this end's clock.
    """

    samples: Samples  # [sample, channel]
    gap_frames: int


@dataclass(frozen=True)
class LineStats:
    """The statistics of a line and its data channel. Rates and `recent` fields cover the last 5 s."""

    seconds: float
    in_sync: bool
    sync_losses: int
    problem: str | None
    speech_share: float
    recent_speech_share: float
    recent_far_speech_share: float
    recent_damaged_packets: int
    data: LinkCounters
    data_sent_bps: float
    data_received_bps: float
    data_queued_bytes: int
    data_wait_s: float
    fec: FecStats | None = None


class _Totals(NamedTuple):
    frames: float
    speech_frames: float
    free_frames_heard: float
    damaged_packets: float
    bytes_sent: float
    bytes_delivered: float


class Terminal(ABC):
    """One end of a line, which carries either one call or a trunk."""

    # The most frames to pass to `transmit` or `receive` at once, so that memory stays bounded. They take
    # multiples of a tick.
    longest_block = 1 << 20
    # How many ticks it may be given at a time when nobody is waiting for its audio.
    batch_ticks = 1
    # The most frames by which the line is behind the speech that it is given.
    delay_frames: int
    # With FEC, this chooses the FEC level.
    adaptation: "Adaptation | None" = None

    def __init__(self, channels: int, data: DataLink, data_floor_kbps: float) -> None:
        self.channels, self.data = channels, data
        data.has_floor = data_floor_kbps > 0
        # Whether someone is listening live, for whom delay is worse than a rare gap.
        self.low_latency = True
        # What the transport has been given and has not yet sent. A terminal that can vary its rate makes way.
        self.backlog_bytes = 0.0
        self.frames_sent = self._frames_in_sync = self._line_losses = 0
        self._frames_unheard = _QUIET_FRAMES
        self._totals = deque([_Totals(0, 0, 0, 0, 0, 0)], maxlen=_RATE_NOTES)

    @abstractmethod
    def transmit(self, frames: int, speech: Speech | None) -> Sent:
        """Send so many frames.

        With no `speech` the detectors are not run, or they would learn digital silence as the room's noise.
        """

    @abstractmethod
    def receive(self, arrivals: Sequence[Arrival], frames: int) -> Iterator[Played]:
        """Take what came in the last `frames`. Data is passed on at once; speech may wait to be read."""

    @abstractmethod
    def skip(self, frames: int) -> None:
        """Let so many frames pass that a stalled caller had to give up."""

    @abstractmethod
    def reset(self, channel: int) -> None:
        """Forget a channel's call, both ways. What is still on the line of it is not played."""

    @property
    @abstractmethod
    def problem(self) -> str | None:
        """A message while the two ends disagree."""

    @property
    def fallback(self) -> str | None:
        """A message while the line works, but does less than it could with another far end."""
        return FALLBACK if self.adaptation and self.adaptation.far_end == "cannot" else None

    @property
    @abstractmethod
    def sync_losses(self) -> int:
        """How often frame alignment was lost while bits were still arriving."""

    @property
    @abstractmethod
    def speech_frames(self) -> float:
        """How much of the line speech has taken, in frames."""

    @property
    @abstractmethod
    def free_frames_heard(self) -> float:
        """How much of the line the far end's speech has left for data."""

    @property
    @abstractmethod
    def bit_error_rate(self) -> float:
        """The incoming line's bit error rate before any FEC, estimated over the last few seconds."""

    @property
    def round_trip_s(self) -> float | None:
        """The line's round trip, if something that is sent on it has been timed."""
        return self.data.signalling.round_trip_s if self.data.signalling else None

    @property
    def hears_bits(self) -> bool:
        return self._frames_unheard < _QUIET_FRAMES

    @property
    def in_sync(self) -> bool:
        """Line bits are arriving, and their frames have been found."""
        return self._frames_in_sync > 0

    @property
    def line_up(self) -> bool:
        return self._frames_in_sync >= _SETTLE_FRAMES

    def line_stats(self) -> LineStats:
        then, now = self._totals[0], self._read_totals()
        recent = _Totals(*(new - old for old, new in zip(then, now, strict=True)))
        frames = max(1, recent.frames)
        # No data moves on a line that is down.
        bps_per_byte = 8 * FRAME_RATE / frames * self.in_sync
        return LineStats(
            seconds=now.frames / FRAME_RATE,
            in_sync=self.in_sync,
            sync_losses=self.sync_losses + self._line_losses,
            problem=self.problem,
            speech_share=now.speech_frames / max(1, now.frames),
            recent_speech_share=min(recent.speech_frames / frames, 1),
            recent_far_speech_share=max(1 - recent.free_frames_heard / frames, 0),
            recent_damaged_packets=int(recent.damaged_packets),
            data=dataclasses.replace(self.data.counters),
            data_sent_bps=recent.bytes_sent * bps_per_byte,
            data_received_bps=recent.bytes_delivered * bps_per_byte,
            data_queued_bytes=self.data.queued_bytes,
            data_wait_s=self.data.wait_s,
            fec=self.adaptation.stats() if self.adaptation else None,
        )

    def _note_sent(self, frames: int) -> None:
        self.frames_sent += frames
        self.data.clock.seconds = self.frames_sent / FRAME_RATE
        if self.frames_sent - self._totals[-1].frames >= _RATE_NOTE_FRAMES:
            self._totals.append(self._read_totals())

    def _note_heard(self, frames: int, anything: bool, locked: bool) -> None:
        self._frames_unheard = 0 if anything else self._frames_unheard + frames
        if self.hears_bits and locked:
            self._frames_in_sync += frames
        else:
            self._line_losses += self.in_sync and locked
            self._frames_in_sync = 0

    def _read_totals(self) -> _Totals:
        counters = self.data.counters
        damaged = counters.crc_failures + counters.retransmissions
        return _Totals(
            self.frames_sent,
            self.speech_frames,
            self.free_frames_heard,
            damaged,
            counters.bytes_sent,
            counters.bytes_delivered,
        )
