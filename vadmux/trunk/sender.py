"""A trunk's speech as it is sent, in whole periods."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import COLOUR_BITS, describe_noises
from vadmux.codec.concentrator import ConcentratedEncoder, Concentrator, MovableBank
from vadmux.codec.dither import Dither
from vadmux.codec.dtmf import NO_DIGIT
from vadmux.codec.shards import bank_of
from vadmux.codec.subband import MovableEncoder
from vadmux.jit import bank_kernel
from vadmux.trunk.allocate import Allocator
from vadmux.trunk.control import (
    ERROR_RATE,
    FIRST_TALKER,
    FLOOR,
    KIND,
    NOISE,
    PARITY,
    TURN,
    AssignmentMessages,
    MessageFormat,
    write_messages,
)
from vadmux.trunk.held import HeldAudio
from vadmux.trunk.levels import LevelMeter, Levels
from vadmux.trunk.payload import pack_speech
from vadmux.trunk.plan import BASIC, EXTENDED, PERIOD_FRAMES, TURN_BITS, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.precedence import Precedence
from vadmux.trunk.queue import Allocation
from vadmux.trunk.rate_modes import RateModeSelector, Shares
from vadmux.trunk.signals import Signals, SignalWatch
from vadmux.units import FRAME_SAMPLES, Array, Bytes, Flags, Ints, Samples
from vadmux.voice.background import Background

# If a talker's noise as last sent is this much too loud, it is corrected out of turn. At most so many
# messages in a row may do that.
_MOST_JUMPS, _TOO_LOUD_DB = 7, 4
_PERIODS, _NEXT_TALKER, _JUMPS = range(3)


class FecFields(NamedTuple):
    """The FEC fields of an extended assignment message, and the `plan` that has the limits at that level.

    With no `plan`, FEC needs no extended message.
    """

    fec_level: int = 0
    report: int = 0
    plan: TrunkPlan | None = None


NO_PARITY = FecFields()


class TrunkSent(NamedTuple):
    """Periods that are ready to send. `wanted`, `granted`, `lags` and `waiting` are as in `Allocation`.

    What is wanted in a period is the input of `lags` periods before. It is sent if granted, and else lost.
    """

    lines: Bytes  # [period, byte], with empty data slots
    wanted: Flags  # [period, talker]
    granted: Flags  # [period, talker]
    shares: Shares
    lags: Ints = np.zeros((1, 1), np.int32)  # [period, talker]
    waiting: Flags = np.zeros((1, 1), np.bool_)  # [period, talker]
    # As [period, talker]: who carries voice-band data, and which of those have a bearer kept for them.
    vbd: Flags = np.zeros((1, 1), np.bool_)
    admitted: Flags = np.zeros((1, 1), np.bool_)


@bank_kernel
def _fill_fields(
    state: Ints,
    levels_sent: Ints,
    noise_entries: Array,
    floor: int,
    least_kind: int,
    exempt: Flags,
    descriptions: Ints,
    fields: Ints,
) -> None:
    """Fill in the messages' fields. They describe each talker's noise in turn, but first any now too loud."""
    talkers = len(levels_sent)
    for period in range(len(fields)):
        first, most, kind = 0, 0, least_kind
        for talker in range(talkers):
            kind = EXTENDED if exempt[period, talker] else kind
            excess = levels_sent[talker] - (descriptions[period, talker] >> COLOUR_BITS)
            if excess > most:
                first, most = talker, excess
        state[_JUMPS] = state[_JUMPS] + 1 if most >= _TOO_LOUD_DB else 0
        if not 0 < state[_JUMPS] <= _MOST_JUMPS:
            first, state[_JUMPS] = state[_NEXT_TALKER], 0
            state[_NEXT_TALKER] = (first + noise_entries[kind]) % talkers
        state[_PERIODS] = (state[_PERIODS] + 1) % (1 << TURN_BITS)
        fields[period, KIND], fields[period, FLOOR] = kind, floor
        fields[period, TURN], fields[period, FIRST_TALKER] = state[_PERIODS], first
        for entry in range(noise_entries[kind]):
            talker = (first + entry) % talkers
            fields[period, NOISE + entry] = descriptions[period, talker]
            levels_sent[talker] = descriptions[period, talker] >> COLOUR_BITS


class _TalkersEncoder(MovableEncoder):
    def reset(self, channel: int) -> None:
        """Reset only the filters, since the far decoder is not reset. The next pause flushes both ADPCM
        states.
        """
        self.reset_filters(channel)


class TrunkSender:
    """The sending half of a trunk, which assigns the bearers, encodes the talkers and packs the periods.

    A live trunk is not `sharded`, and only its busy talkers are worked on.
    """

    def __init__(
        self,
        plan: TrunkPlan,
        sharded: bool = True,
        sharing: Sharing = DEFAULT_SHARING,
        lookahead_frames: int = 0,
    ) -> None:
        self._plan, self._format = plan, MessageFormat.of(plan)
        self._allocator, self._mode_selector = Allocator(plan, sharing), RateModeSelector(plan)
        self._meter = LevelMeter(plan.talkers, lookahead_frames) if self._allocator.needs_levels else None
        self._held = HeldAudio(plan.talkers, sharing.max_wait_periods) if sharing.max_wait_periods else None
        self._lookahead_frames = lookahead_frames
        self._watch = SignalWatch(plan.talkers, lookahead_frames)
        self._precedence = Precedence(plan, self._allocator, lookahead_frames)
        self._background, self._dither = Background(plan.talkers), Dither(plan.talkers)
        self._concentrator = Concentrator(plan.talkers, self._listeners(), enabled=not sharded)
        encoder = bank_of(_TalkersEncoder, plan.talkers, sharded)
        self._encoder = encoder if sharded else ConcentratedEncoder(encoder)
        self._parity = NO_PARITY
        self._state, self._levels_sent = np.zeros(3, np.int32), np.zeros(plan.talkers, np.int32)

    @property
    def holds_audio(self) -> bool:
        return self._allocator.anyone_behind or self._precedence.holds_digits

    @property
    def overtaken(self) -> int:
        """The periods of waiting speech that were discarded for DTMF digits and voice-band data."""
        return self._allocator.overtaken

    @property
    def room(self) -> int:
        return self._precedence.room

    @property
    def turn(self) -> int:
        """The period count in the last assignment message."""
        return int(self._state[_PERIODS])

    def share_by(self, sharing: Sharing) -> None:
        """Take up another policy and longest wait. Speech that is waiting is dropped."""
        talkers, allocator = self._plan.talkers, Allocator(self._plan, sharing)
        allocator.overtaken = self._allocator.overtaken
        self._allocator = self._precedence.allocator = allocator
        meter = self._meter or LevelMeter(self._concentrator.width, self._lookahead_frames)
        self._meter = meter if allocator.needs_levels else None
        self._concentrator.banks = self._listeners()
        self._held = HeldAudio(talkers, sharing.max_wait_periods) if sharing.max_wait_periods else None

    def make_room(self, parity: FecFields) -> None:
        """Leave room for this parity in the periods that follow."""
        self._parity = parity
        self._precedence.make_room(parity.plan)

    def process(
        self,
        samples: Samples,
        speech: Flags,
        floor: int = 0,
        ahead: Samples | None = None,
        trunk_format: int = 1,
    ) -> TrunkSent:
        """Encode whole periods of [sample, talker].

        `speech` is the gate's decision on each frame. `floor` is the bits of the data floor in force.

        `ahead` is the audio before the look-ahead delayed it, if there is any.
        """
        audio, wanted, noise, signals, levels = self._listen(
            samples if ahead is None else ahead, samples, speech
        )
        allocation, admitted = self._precedence.process(wanted, levels, signals, audio, trunk_format > 1)
        if self._held:
            self._held.delay(audio, allocation.lags, allocation.waiting)
        exempt = admitted if trunk_format > 1 else np.zeros_like(admitted)
        return self._send(audio, allocation, exempt, noise, floor)._replace(
            vbd=signals.vbd, admitted=admitted
        )

    def silence(self, periods: int) -> TrunkSent:
        """Make periods in which nobody has audio. The coders are not run, so they must have been flushed."""
        nobody = np.zeros((periods, self._plan.talkers), np.bool_)
        return self._send(None, self._allocator.process(nobody), nobody, nobody.astype(np.int32), floor=0)

    def reset(self, talker: int) -> None:
        for bank in filter(
            None, (self._concentrator, self._encoder, self._allocator, self._precedence, self._held)
        ):
            bank.reset(talker)

    def _listeners(self) -> list[MovableBank]:
        banks: list[MovableBank] = [self._watch, self._dither, self._background]
        return [*banks, self._meter] if self._meter else banks

    def _listen(
        self, ahead: Samples, samples: Samples, speech: Flags
    ) -> tuple[Samples, Flags, Ints, Signals, Levels | None]:
        """The audio to encode, who wants a bearer in each period, and their noise, signals and levels."""
        lanes = self._concentrator
        lanes.follow(len(speech), ahead, speech)
        ahead, samples, speech = map(lanes.gather, (ahead, samples, speech))
        signals = self._watch.process(ahead)
        if signals.vbd.any():
            speech = speech | signals.vbd.repeat(PERIOD_FRAMES, axis=0)
        samples = self._dither.process(samples, signals.vbd)
        wanted = np.logical_or.reduce(speech.reshape(-1, PERIOD_FRAMES, lanes.width), axis=1)
        audio, powers, differences = self._background.process(samples, speech)
        last_frames = slice(PERIOD_FRAMES - 1, None, PERIOD_FRAMES)
        noise = describe_noises(powers[last_frames], differences[last_frames])
        levels = self._meter.process(ahead, wanted, noise).by_channel(lanes) if self._meter else None
        signals = Signals(lanes.scatter(signals.vbd), lanes.scatter(signals.digits, NO_DIGIT))
        return lanes.scatter(audio), lanes.scatter(wanted), lanes.scatter(noise), signals, levels

    def _send(
        self, audio: Samples | None, allocation: Allocation, exempt: Flags, descriptions: Ints, floor: int
    ) -> TrunkSent:
        wanted, granted, lags, waiting = allocation
        messages = AssignmentMessages(
            granted, exempt, np.zeros((len(wanted), self._format.widths.shape[1]), np.int32)
        )
        entries = self._format.noise_entries
        kind = EXTENDED if self._parity.plan else BASIC
        _fill_fields(
            self._state, self._levels_sent, entries, floor, kind, exempt, descriptions, messages.fields
        )
        if self._parity.plan:
            messages.fields[:, PARITY], messages.fields[:, ERROR_RATE] = (
                self._parity.fec_level,
                self._parity.report,
            )
        shares = self._mode_selector.share(messages)
        codes = (
            np.zeros((0, FRAME_SAMPLES, 0), np.int32)
            if audio is None
            else self._encoder.process(audio, shares.modes)
        )
        lines = pack_speech(self._plan, shares, codes)
        write_messages(self._format, messages, lines)
        return TrunkSent(lines, wanted, granted, shares, lags, waiting, exempt, exempt)
