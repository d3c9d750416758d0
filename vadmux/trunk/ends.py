"""The two ends of a trunk. Both take whole superframes, and share only the plan and the bearers' bits."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import LOST
from vadmux.codec.comfort import describe_noises
from vadmux.codec.shards import ShardedBank
from vadmux.codec.subband import Encoder
from vadmux.trunk.allocate import Allocator, share_bits
from vadmux.trunk.bearers import pack_bearers, unpack_bearers
from vadmux.trunk.control import ControlWords, decode_words, encode_words
from vadmux.trunk.plan import TrunkPlan
from vadmux.units import Array, Bytes, Flags, Ints, Samples
from vadmux.voice.background import Background
from vadmux.voice.player import Listener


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


class TrunkSender:
    def __init__(self, plan: TrunkPlan) -> None:
        self._plan = plan
        self._allocator = Allocator(plan)
        self._background = Background(plan.talkers)
        self._encoder = ShardedBank(_RobbedEncoder, plan.talkers)
        self._words_sent = 0

    def process(self, samples: Samples, speech: Flags, slots: Bytes) -> TrunkSent:
        """`speech` is the gate's word on each frame. `slots` offers 13 bytes for each bearer's frame."""
        plan = self._plan
        count = len(speech) // plan.superframe_frames
        wanted = np.logical_or.reduce(speech.reshape(-1, plan.period_frames, plan.talkers), axis=1)
        granted = self._allocator.process(wanted)
        audio, powers, differences = self._background.process(samples, speech)
        first_talker = (self._words_sent + np.arange(count)) * plan.noise_entries % plan.talkers
        self._words_sent += count
        measured = np.arange(count)[:, None] * plan.superframe_frames, _described_talkers(plan, first_talker)
        noise = describe_noises(powers[measured], differences[measured])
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
