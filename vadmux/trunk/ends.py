"""The two ends of a trunk. Both take whole superframes, and share only the plan and the bearers' bits."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import LOST
from vadmux.codec.comfort import COLOUR_BITS, describe_noises
from vadmux.codec.shards import ShardedBank
from vadmux.codec.subband import Encoder
from vadmux.trunk.allocate import Allocator, share_bits
from vadmux.trunk.bearers import pack_bearers, unpack_bearers
from vadmux.trunk.control import ControlWords, decode_words, encode_words
from vadmux.trunk.plan import TrunkPlan
from vadmux.units import Array, Bytes, Flags, Ints, Samples
from vadmux.voice.background import Background
from vadmux.voice.player import Listener

# So many words in a row may go out of turn, for noise that is this far above the truth.
_MOST_JUMPS, _TOO_LOUD_DB = 7, 4


class TrunkSent(NamedTuple):
    bearers: Bytes  # [frame, bearer, 14]
    wanted: Flags  # [period, talker]
    granted: Flags  # [period, talker]
    modes: Ints  # [frame, talker]
    idle: Flags  # [frame, bearer]: the data slots


class TrunkHeard(NamedTuple):
    samples: Samples  # [sample, talker]
    modes: Ints  # [frame, talker]
    slots: Bytes  # [frame, bearer, 13]
    idle: Flags  # [frame, bearer]: which of `slots` are real
    lost_words: int


def _described_talkers(plan: TrunkPlan, first_talker: Array) -> Array:
    return (first_talker[:, None] + np.arange(plan.noise_entries)) % plan.talkers


class _RobbedEncoder:
    """Ends every frame on a 0, which therefore need not be sent."""

    def __init__(self, channels: int) -> None:
        self._encoder = Encoder(channels)

    def process(self, samples: Samples, modes: Ints) -> Ints:
        return self._encoder.process(samples, modes, np.zeros(len(modes), np.uint8))


class _NoiseTurns:
    """Chooses whose noise each word describes: everyone's in turn, but first any that is now too loud."""

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        self._levels_sent = np.zeros(plan.talkers, np.int32)
        self._next = self._jumps = 0

    def process(self, descriptions: Ints) -> tuple[Array, Ints]:
        """From [word, talker]: each word's first talker, and the descriptions from there on."""
        plan, levels = self._plan, descriptions >> COLOUR_BITS
        firsts, entries = np.empty(len(levels), np.int64), np.arange(plan.noise_entries)
        for word, now in enumerate(levels):
            excess = self._levels_sent - now
            first = int(excess.argmax())
            self._jumps = self._jumps + 1 if excess[first] >= _TOO_LOUD_DB else 0
            if not 0 < self._jumps <= _MOST_JUMPS:
                first, self._next, self._jumps = self._next, (self._next + len(entries)) % plan.talkers, 0
            described = (first + entries) % plan.talkers
            firsts[word], self._levels_sent[described] = first, now[described]
        return firsts, np.take_along_axis(descriptions, _described_talkers(plan, firsts), axis=1)


class TrunkSender:
    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        self._allocator = Allocator(plan)
        self._background = Background(plan.talkers)
        self._encoder = ShardedBank(_RobbedEncoder, plan.talkers)
        self._noise_turns = _NoiseTurns(plan)

    def process(self, samples: Samples, speech: Flags, slots: Bytes) -> TrunkSent:
        """`speech` is the gate's word on each frame. `slots` offers 13 bytes for each bearer's frame."""
        plan = self._plan
        count = len(speech) // plan.superframe_frames
        wanted = np.logical_or.reduce(speech.reshape(-1, plan.period_frames, plan.talkers), axis=1)
        granted = self._allocator.process(wanted)
        audio, powers, differences = self._background.process(samples, speech)
        # Measured at each superframe's end, which is known by the time that its word is sent.
        last_frames = slice(plan.superframe_frames - 1, None, plan.superframe_frames)
        first_talker, noise = self._noise_turns.process(
            describe_noises(powers[last_frames], differences[last_frames])
        )
        words = ControlWords(granted.reshape(count, plan.periods, -1), first_talker, noise)
        modes = share_bits(plan, words.granted, first_talker)
        codes = self._encoder.process(audio, modes)
        bearers, idle = pack_bearers(modes, codes, encode_words(plan, words), slots)
        return TrunkSent(bearers, wanted, granted, modes, idle)


class TrunkReceiver:
    """A superframe whose control word fails is concealed for every talker. Guessing could cross two calls."""

    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        self._listeners = ShardedBank(lambda channels: Listener(channels=channels), plan.talkers)
        self.delay_samples: int = self._listeners.shards[0].delay_samples
        self._noise = np.zeros(plan.talkers, np.int32)

    def process(self, bearers: Bytes) -> TrunkHeard:
        plan = self._plan
        words, trusted = decode_words(plan, bearers[..., -1] & np.uint8(1))
        lost = np.repeat(~trusted, plan.superframe_frames)
        modes = share_bits(plan, words.granted & trusted[:, None, None], words.first_talker)
        modes[lost] = LOST
        codes, slots, idle = unpack_bearers(modes, bearers)
        idle[lost] = False
        noise = np.empty((len(trusted), plan.talkers), np.int32)
        for word, talkers in enumerate(_described_talkers(plan, words.first_talker)):
            if trusted[word]:
                self._noise[talkers] = words.noise[word]
            noise[word] = self._noise
        samples = self._listeners.process(codes, modes, noise.repeat(plan.superframe_frames, axis=0))
        return TrunkHeard(samples, modes, slots, idle, int((~trusted).sum()))
