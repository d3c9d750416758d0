"""How a node's calls sound, and why, from what the node can count without listening to them.

A node sees the speech that it sends (its phones' RTP, freeze-out and bit rate), and the line that it receives
(bit errors and concealment). Its estimate joins the two, as if the line were as bad in both directions.
A line's faults befall every channel alike, so nothing here is counted for each channel at each tick.
"""

import operator
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vadmux.call.terminal import CallTerminal, FramesPlayed, FramesSent
from vadmux.packet_trunk.events import PacketsPlayed
from vadmux.packet_trunk.terminal import PacketTrunkTerminal
from vadmux.rating import estimate_rating
from vadmux.terminal import LineEvent, Played, Terminal
from vadmux.trunk.base import Trunk
from vadmux.trunk.plan import PERIOD_RATE
from vadmux.trunk.terminal import PeriodsPlayed
from vadmux.units import (
    FRAME_RATE,
    FRAME_SAMPLES,
    PAYLOAD_BITS,
    SAMPLE_RATE,
    TICK_FRAMES,
    Array,
    FrameKind,
)
from vadmux.wire.floor import STOLEN_BITS

if TYPE_CHECKING:
    from vadmux.rtp.receiver import RtpReceiver

RECENT_S = 10
# Each bit-rate mode, and each bit of a data floor, takes a bit from every pair of samples.
_BITS_PER_STEP = FRAME_SAMPLES // 2
_STOLEN_STEPS = STOLEN_BITS.tobytes()
# Bit errors that reach the ADPCM decoder impair speech about as much as a loss of this many times their rate.
_LOSS_PER_BIT_ERROR_RATE = 8
# A phone fills a packet before it sends it.
_PHONE_PACKET_S = 0.02


@dataclass(frozen=True)
class Quality:
    """The quality of speech over some time, and what lowered it.

    `mos` is estimated, and is None for a user's own codec. `concealed` is the share of the time received that
    was lost, and `skipped` the part of it that this node gave up for lack of CPU. `speech_kbps` is a talker's
    rate while speaking, or None if nobody spoke. `rtp_loss` counts late packets too. `delay_s` is one way,
    and has the line's own transit only if `round_trip_s` is known: with SIP, or in trunk format 3.
    """

    mos: float | None = None
    concealed: float = 0
    skipped: float = 0
    bit_error_rate: float = 0
    freezeout: float = 0
    speech_kbps: float | None = None
    rtp_loss: float = 0
    delay_s: float = 0
    round_trip_s: float | None = None


class Totals(NamedTuple):
    """Running totals, whose change over any time gives its Quality.

    Frames of speech are summed over the talkers. `looks` and the fields after it are summed once a second.
    """

    frames_due: float = 0
    frames_lost: float = 0
    frames_skipped: float = 0
    frames_wanted: float = 0
    frames_carried: float = 0
    speech_bits: float = 0
    talkspurts: float = 0
    waited_s: float = 0
    looks: float = 0
    error_rates: float = 0
    uncorrected_rates: float = 0
    delays_s: float = 0

    def since(self, then: "Totals") -> "Totals":
        return Totals(*map(operator.sub, self, then))


class Phones(NamedTuple):
    """What came from one phone, or from all, over some time. `buffer_s` is the mean wait before playing."""

    received: int = 0
    lost: int = 0
    late: int = 0
    buffer_s: float = 0


class QualityMeter:
    """Follows what a terminal sends and plays. Nothing counts as lost before the line first comes up."""

    def __init__(self, terminal: Terminal, rtp: "RtpReceiver | None" = None) -> None:
        self._terminal, self._rtp = terminal, rtp
        self._started = False
        self._due = self._skipped = self._call_speech_frames = self._call_speech_bits = 0
        self._lost = 0.0
        self._next_look = 0
        # The sums of the looks, in the order of Totals, and the latest look.
        self._looks, self._latest_look = np.zeros(4), np.zeros(4)
        # For each channel, summed over the looks that found its phone sending: 1, its jitter and its buffer.
        self._phone_looks = np.zeros((3, terminal.channels))
        self._history = deque([(Totals(), Phones(), np.zeros(3))], maxlen=RECENT_S)

    def take(self, event: LineEvent) -> None:
        self._started = self._started or self._terminal.line_up
        if isinstance(event, FramesSent):
            self._count_speech(event)
        elif isinstance(event, Played) and self._started:
            self._count_played(event)
        if self._terminal.frames_sent >= self._next_look:
            self._next_look = self._terminal.frames_sent + FRAME_RATE
            self._look()

    def totals(self) -> Totals:
        terminal, lost = self._terminal, self._lost
        speech = self._call_speech_frames, self._call_speech_frames, self._call_speech_bits
        waits = 0, 0.0
        if isinstance(terminal, Trunk):
            sums = terminal.counters.sums
            waits = terminal.counters.talkspurts, terminal.counters.waited_periods / PERIOD_RATE
            speech = TICK_FRAMES * sums.wanted, TICK_FRAMES * sums.carried, sums.speech_bits
        elif isinstance(terminal, CallTerminal):
            lost += terminal.stats().frames_late
        return Totals(self._due, lost, self._skipped, *speech, *waits, *self._looks.tolist())

    def phone_looks(self, channel: int) -> Array:
        """How often the channel's phone was found sending, and the sums of its jitter and its buffer then."""
        return self._phone_looks[:, channel].copy()

    def recent(self) -> Quality:
        """The quality of all the channels together, over the last ten seconds."""
        totals, phones, phone_looks = self._history[0]
        looks, _, buffers_s = (self._phone_looks.sum(axis=1) - phone_looks).tolist()
        packets = map(operator.sub, self._all_phones()[:3], phones[:3])
        gained = Phones(*packets)._replace(buffer_s=buffers_s / max(looks, 1))
        line = self.totals().since(totals)
        return self.quality(
            line, gained, (line.frames_wanted - line.frames_carried) / max(line.frames_wanted, 1)
        )

    def quality(self, gained: Totals, phones: Phones, freezeout: float) -> Quality:
        """The quality of a time in which the totals gained so much."""
        looks = np.array(gained[-4:]) if gained.looks else self._latest_look
        _, error_rate, uncorrected_rate, delay_s = (looks / max(looks[0], 1)).tolist()
        delay_s += gained.waited_s / max(gained.talkspurts, 1)
        if phones.received:
            delay_s += _PHONE_PACKET_S + phones.buffer_s
        due = max(gained.frames_due, 1)
        concealed = min((gained.frames_lost + gained.frames_skipped) / due, 1)
        rtp_loss = min((phones.lost + phones.late) / max(phones.received + phones.lost, 1), 1)
        kbps = None
        if gained.frames_carried:
            kbps = gained.speech_bits / gained.frames_carried * FRAME_RATE / 1000
        garbled = min(_LOSS_PER_BIT_ERROR_RATE * uncorrected_rate, 1)
        loss = 1 - (1 - concealed) * (1 - rtp_loss) * (1 - garbled)
        terminal = self._terminal
        codec = terminal.plan.codec.name if isinstance(terminal, PacketTrunkTerminal) else "adpcm"
        # With no speech sent, the codec is rated at its best.
        rating = estimate_rating(codec, kbps or np.inf, loss, 1000 * delay_s, freezeout)
        return Quality(
            mos=rating.mos if rating and self._started else None,
            concealed=concealed,
            skipped=gained.frames_skipped / due,
            bit_error_rate=error_rate,
            freezeout=freezeout,
            speech_kbps=kbps,
            rtp_loss=rtp_loss,
            delay_s=delay_s,
            round_trip_s=terminal.round_trip_s,
        )

    def _count_speech(self, sent: FramesSent) -> None:
        frames = [frame for frame, kind in enumerate(sent.kinds) if kind == FrameKind.SPEECH]
        lowerings = filter(any, (sent.rungs, sent.loans.translate(_STOLEN_STEPS)))
        given_up = sum(steps[frame] for steps in lowerings for frame in frames)
        self._call_speech_frames += len(frames)
        self._call_speech_bits += PAYLOAD_BITS * len(frames) - _BITS_PER_STEP * given_up

    def _count_played(self, played: Played) -> None:
        self._due += len(played.samples) // FRAME_SAMPLES + played.gap_frames
        self._skipped += played.gap_frames
        if isinstance(played, PacketsPlayed):
            if not played.trusted[0]:
                # A period may be several packets, and the talkers in those that came are not harmed.
                heard, lost = np.count_nonzero(played.packet_bytes), np.count_nonzero(played.concealed)
                self._lost += (
                    TICK_FRAMES * len(played.trusted) * (int(lost) / int(lost + heard) if heard else 1)
                )
        elif isinstance(played, PeriodsPlayed):
            self._lost += TICK_FRAMES * played.trusted.tobytes().count(0)
        elif isinstance(played, FramesPlayed):
            self._lost += played.kinds.count(FrameKind.LOST)

    def _look(self) -> None:
        terminal = self._terminal
        fec, error_rate = terminal.line_stats().fec, terminal.bit_error_rate if terminal.hears_bits else 0
        # Format 3 plays no damaged packet, so its bit errors are all counted as concealment.
        is_played = not (isinstance(terminal, PacketTrunkTerminal) or (fec and fec.strength_received))
        self._latest_look = np.array([1, error_rate, error_rate * is_played, self._delay_s()])
        self._looks += self._latest_look
        if self._rtp:
            live = self._rtp.live()
            self._phone_looks += np.array([live, *self._rtp.jitter_and_buffer_s()]) * live
        self._history.append((self.totals(), self._all_phones(), self._phone_looks.sum(axis=1)))

    def _delay_s(self) -> float:
        """From a sample's entering one node until the other plays it, if it waits for no room."""
        terminal = self._terminal
        transit_s = (terminal.round_trip_s or 0) / 2
        if isinstance(terminal, CallTerminal):
            return transit_s + terminal.delay_ms / 1000 + terminal.stats().playout_delay_s
        assert isinstance(terminal, Trunk)
        return transit_s + terminal.least_delay_frames / FRAME_RATE + terminal.delay_samples / SAMPLE_RATE

    def _all_phones(self) -> Phones:
        if not self._rtp:
            return Phones()
        counters = self._rtp.counters()
        return Phones(counters.received - counters.duplicates, counters.lost, counters.late)
