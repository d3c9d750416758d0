"""A trunk's speech as it is received. It shares only the plan and the line's bits with the sender."""

from typing import NamedTuple

import numpy as np

from vadmux.codec.adpcm import LOST
from vadmux.codec.filterbank import TwoBands
from vadmux.codec.shards import bank_of
from vadmux.jit import branching_kernel
from vadmux.trunk.align import Periods
from vadmux.trunk.control import FIRST_TALKER, KIND, NOISE, MessageFormat
from vadmux.trunk.payload import unpack_speech
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.units import Array, Flags, Ints, Samples
from vadmux.voice.player import DIGITAL_SILENCE, NOT_YET_DESCRIBED, ConcealingDecoder


class TrunkHeard(NamedTuple):
    """The decoded audio of a trunk's talkers, and the mode of each frame."""

    samples: Samples  # [sample, talker]
    modes: Ints  # [frame, talker]


@branching_kernel
def _follow_messages(
    latest: Ints, noise_entries: Array, fields: Ints, trusted: Flags, modes: Ints, noise: Ints
) -> None:
    for period in range(len(fields)):
        for entry in range(noise_entries[fields[period, KIND]] * trusted[period]):
            latest[(fields[period, FIRST_TALKER] + entry) % len(latest)] = fields[period, NOISE + entry]
        for frame in range(period * PERIOD_FRAMES, (period + 1) * PERIOD_FRAMES):
            for talker in range(len(latest)):
                noise[frame, talker] = latest[talker]
                if not trusted[period]:
                    modes[frame, talker] = LOST


class TrunkReceiver:
    """The decoders of a trunk's talkers.

    A period whose assignment message is lost is concealed for every talker, since a guess could cross two
    calls. A live trunk is not `sharded`, and only its busy talkers are worked on.
    """

    def __init__(self, plan: TrunkPlan, sharded: bool = True) -> None:
        self._plan, self._mode_selector = plan, RateModeSelector(plan)
        self._noise_entries = MessageFormat.of(plan).noise_entries
        self._decoder = bank_of(
            lambda channels: ConcealingDecoder(channels=channels, concentrated=not sharded),
            plan.talkers,
            sharded,
        )
        self.delay_samples = TwoBands.delay_samples
        # The description last heard for each talker.
        self.noise = np.zeros(plan.talkers, np.int32)

    def process(self, periods: Periods) -> TrunkHeard:
        shares = self._mode_selector.share(periods.messages)
        codes, modes = unpack_speech(self._plan, shares, periods.lines), shares.modes
        noise = np.empty_like(modes)
        _follow_messages(self.noise, self._noise_entries, periods.fields, periods.trusted, modes, noise)
        return TrunkHeard(self._decoder.process(codes, modes, noise), modes)

    def reset(self, talker: int) -> None:
        self._decoder.reset(talker)
        if self.noise[talker] != DIGITAL_SILENCE:
            self.noise[talker] = NOT_YET_DESCRIBED
