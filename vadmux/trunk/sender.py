"""A trunk's speech as it is sent, in whole periods."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import COLOUR_BITS, describe_noises
from vadmux.codec.dither import Dither
from vadmux.codec.shards import bank_of
from vadmux.codec.subband import Encoder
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
    WordFormat,
    Words,
    write_words,
)
from vadmux.trunk.held import HeldAudio
from vadmux.trunk.levels import LevelMeter
from vadmux.trunk.payload import pack_speech
from vadmux.trunk.plan import BASIC, EXTENDED, PERIOD_FRAMES, TURN_BITS, TrunkPlan
from vadmux.trunk.policy import DEFAULT_SHARING, Sharing
from vadmux.trunk.precedence import Precedence
from vadmux.trunk.queue import Allocation
from vadmux.trunk.rate_modes import RateModeSelector, Shares
from vadmux.trunk.signals import SignalWatch
from vadmux.units import FRAME_SAMPLES, Array, Bytes, Flags, Ints, Samples
from vadmux.voice.background import Background

# So many words in a row may go out of turn, for noise that is this far above the truth.
_MOST_JUMPS, _TOO_LOUD_DB = 7, 4
_PERIODS, _NEXT_TALKER, _JUMPS = range(3)


class FecFields(NamedTuple):
    """What a long word says for error correction, and the `plan` that has its limits. None needs no word."""

    strength: int = 0
    report: int = 0
    plan: TrunkPlan | None = None


NO_PARITY = FecFields()


class TrunkSent(NamedTuple):
    """`wanted`, `granted`, `lags` and `waiting` are an Allocation's.

    What is wanted in a period is the input of `lags` periods before. It is sent if granted, and else lost.
    """

    lines: Bytes  # [period, byte], with empty data slots
    wanted: Flags  # [period, talker]
    granted: Flags  # [period, talker]
    shares: Shares
    lags: Ints = np.zeros((1, 1), np.int32)  # [period, talker]
    waiting: Flags = np.zeros((1, 1), np.bool_)  # [period, talker]
    # As [period, talker]: who has a modem, and which of those have a bearer kept for them.
    modems: Flags = np.zeros((1, 1), np.bool_)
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
    """Each word describes everyone's noise in turn, but first any that is now too loud."""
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


class _TalkersEncoder(Encoder):
    def reset(self, channel: int) -> None:
        """The far decoder is not reset, so neither is the ADPCM. The pause that follows rests them both."""
        self.reset_filters(channel)


class TrunkSender:
    def __init__(
        self,
        plan: TrunkPlan,
        sharded: bool = True,
        sharing: Sharing = DEFAULT_SHARING,
        lookahead_frames: int = 0,
    ) -> None:
        self._plan, self._format = plan, WordFormat.of(plan)
        self._allocator, self._mode_selector = Allocator(plan, sharing), RateModeSelector(plan)
        self._meter = LevelMeter(plan.talkers, lookahead_frames) if self._allocator.needs_levels else None
        self._held = HeldAudio(plan.talkers, sharing.max_wait_periods) if sharing.max_wait_periods else None
        self._watch = SignalWatch(plan.talkers, lookahead_frames)
        self._precedence = Precedence(plan, self._allocator, lookahead_frames)
        self._background, self._dither = Background(plan.talkers), Dither(plan.talkers)
        self._encoder = bank_of(_TalkersEncoder, plan.talkers, sharded)
        self._parity = NO_PARITY
        self._state, self._levels_sent = np.zeros(3, np.int32), np.zeros(plan.talkers, np.int32)

    @property
    def holds_audio(self) -> bool:
        return self._allocator.anyone_behind or self._precedence.holds_digits

    @property
    def overtaken(self) -> int:
        """The periods of waiting speech that were given up for keys and modems."""
        return self._allocator.overtaken

    @property
    def room(self) -> int:
        return self._precedence.room

    @property
    def turn(self) -> int:
        """The count in the last word."""
        return int(self._state[_PERIODS])

    def make_room(self, parity: FecFields) -> None:
        """For the periods that follow."""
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
        """`speech` is the gate's word on each frame. `floor` is the bits of the data floor in force.

        `ahead` is the audio before the look-ahead delayed it, if there is any.
        """
        ahead = samples if ahead is None else ahead
        signals = self._watch.process(ahead)
        if signals.modems.any():
            speech = speech | signals.modems.repeat(PERIOD_FRAMES, axis=0)
        samples = self._dither.process(samples, signals.modems)
        wanted = np.logical_or.reduce(speech.reshape(-1, PERIOD_FRAMES, self._plan.talkers), axis=1)
        audio, powers, differences = self._background.process(samples, speech)
        last_frames = slice(PERIOD_FRAMES - 1, None, PERIOD_FRAMES)
        noise = describe_noises(powers[last_frames], differences[last_frames])
        levels = self._meter.process(ahead, wanted, noise) if self._meter else None
        allocation, admitted = self._precedence.process(wanted, levels, signals, audio, trunk_format > 1)
        if self._held:
            self._held.delay(audio, allocation.lags, allocation.waiting)
        exempt = admitted if trunk_format > 1 else np.zeros_like(admitted)
        return self._send(audio, allocation, exempt, noise, floor)._replace(
            modems=signals.modems, admitted=admitted
        )

    def silence(self, periods: int) -> TrunkSent:
        """Periods in which nobody has audio. The coders are not run, so they must have come to rest."""
        nobody = np.zeros((periods, self._plan.talkers), np.bool_)
        return self._send(None, self._allocator.process(nobody), nobody, nobody.astype(np.int32), floor=0)

    def reset(self, talker: int) -> None:
        banks = self._encoder, self._background, self._allocator, self._watch, self._precedence
        for bank in filter(None, (*banks, self._meter, self._held)):
            bank.reset(talker)

    def _send(
        self, audio: Samples | None, allocation: Allocation, exempt: Flags, descriptions: Ints, floor: int
    ) -> TrunkSent:
        wanted, granted, lags, waiting = allocation
        words = Words(granted, exempt, np.zeros((len(wanted), self._format.widths.shape[1]), np.int32))
        entries = self._format.noise_entries
        kind = EXTENDED if self._parity.plan else BASIC
        _fill_fields(self._state, self._levels_sent, entries, floor, kind, exempt, descriptions, words.fields)
        if self._parity.plan:
            words.fields[:, PARITY], words.fields[:, ERROR_RATE] = self._parity.strength, self._parity.report
        shares = self._mode_selector.share(words)
        codes = (
            np.zeros((0, FRAME_SAMPLES, 0), np.int32)
            if audio is None
            else self._encoder.process(audio, shares.modes)
        )
        lines = pack_speech(self._plan, shares, codes)
        write_words(self._format, words, lines)
        return TrunkSent(lines, wanted, granted, shares, lags, waiting, exempt, exempt)
