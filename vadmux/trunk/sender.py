"""A trunk's speech as it is sent, in whole periods."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.comfort import COLOUR_BITS, describe_noises
from vadmux.codec.shards import bank_of
from vadmux.codec.subband import Encoder
from vadmux.jit import bank_kernel
from vadmux.trunk.allocate import Allocator, Ladder, Shares
from vadmux.trunk.control import FIRST_TALKER, FLOOR, NOISE, TURN, WordFormat, write_words
from vadmux.trunk.payload import pack_speech
from vadmux.trunk.plan import PERIOD_FRAMES, TURN_BITS, TrunkPlan
from vadmux.units import FRAME_SAMPLES, Bytes, Flags, Ints, Samples
from vadmux.voice.background import Background

# So many words in a row may go out of turn, for noise that is this far above the truth.
_MOST_JUMPS, _TOO_LOUD_DB = 7, 4
_PERIODS, _NEXT_TALKER, _JUMPS = range(3)


class TrunkSent(NamedTuple):
    lines: Bytes  # [period, byte], with empty data slots
    wanted: Flags  # [period, talker]
    granted: Flags  # [period, talker]
    shares: Shares


@bank_kernel
def _fill_fields(state: Ints, levels_sent: Ints, floor: int, descriptions: Ints, fields: Ints) -> None:
    """Each word describes everyone's noise in turn, but first any that is now too loud."""
    talkers = len(levels_sent)
    for period in range(len(fields)):
        first, most = 0, 0
        for talker in range(talkers):
            excess = levels_sent[talker] - (descriptions[period, talker] >> COLOUR_BITS)
            if excess > most:
                first, most = talker, excess
        state[_JUMPS] = state[_JUMPS] + 1 if most >= _TOO_LOUD_DB else 0
        if not 0 < state[_JUMPS] <= _MOST_JUMPS:
            first, state[_JUMPS] = state[_NEXT_TALKER], 0
            state[_NEXT_TALKER] = (first + fields.shape[1] - NOISE) % talkers
        state[_PERIODS] = (state[_PERIODS] + 1) % (1 << TURN_BITS)
        fields[period, FLOOR], fields[period, TURN], fields[period, FIRST_TALKER] = (
            floor,
            state[_PERIODS],
            first,
        )
        for entry in range(fields.shape[1] - NOISE):
            talker = (first + entry) % talkers
            fields[period, NOISE + entry] = descriptions[period, talker]
            levels_sent[talker] = descriptions[period, talker] >> COLOUR_BITS


class _TalkersEncoder(Encoder):
    def reset(self, channel: int) -> None:
        """The far decoder is not reset, so neither is the ADPCM. The pause that follows rests them both."""
        self.reset_filters(channel)


class TrunkSender:
    def __init__(self, plan: TrunkPlan, sharded: bool = True) -> None:
        self._plan, self._format = plan, WordFormat.of(plan)
        self._allocator, self._ladder = Allocator(plan), Ladder(plan)
        self._background = Background(plan.talkers)
        self._encoder = bank_of(_TalkersEncoder, plan.talkers, sharded)
        self._state, self._levels_sent = np.zeros(3, np.int32), np.zeros(plan.talkers, np.int32)

    def process(self, samples: Samples, speech: Flags, floor: int = 0) -> TrunkSent:
        """`speech` is the gate's word on each frame. `floor` is the bits of the data floor in force."""
        wanted = np.logical_or.reduce(speech.reshape(-1, PERIOD_FRAMES, self._plan.talkers), axis=1)
        audio, powers, differences = self._background.process(samples, speech)
        last_frames = slice(PERIOD_FRAMES - 1, None, PERIOD_FRAMES)
        return self._send(
            audio, wanted, describe_noises(powers[last_frames], differences[last_frames]), floor
        )

    def silence(self, periods: int) -> TrunkSent:
        """Periods in which nobody has audio. The coders are not run, so they must have come to rest."""
        nobody = np.zeros((periods, self._plan.talkers), np.bool_)
        return self._send(None, nobody, nobody.astype(np.int32), floor=0)

    def reset(self, talker: int) -> None:
        self._encoder.reset(talker)
        self._background.reset(talker)

    def _send(self, audio: Samples | None, wanted: Flags, descriptions: Ints, floor: int) -> TrunkSent:
        granted = self._allocator.process(wanted)
        fields = np.empty((len(wanted), len(self._format.widths)), np.int32)
        _fill_fields(self._state, self._levels_sent, floor, descriptions, fields)
        shares = self._ladder.share(granted, fields[:, TURN], fields[:, FLOOR])
        codes = (
            np.zeros((0, FRAME_SAMPLES, 0), np.int32)
            if audio is None
            else self._encoder.process(audio, shares.modes)
        )
        lines = pack_speech(self._plan, shares.modes, shares.speech_bits, codes)
        write_words(*self._format, granted, fields, lines)
        return TrunkSent(lines, wanted, granted, shares)
