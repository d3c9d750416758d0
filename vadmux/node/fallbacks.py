"""Keeps a live node's calls up when a user's own detector, policy or codec fails.

The default takes over from a detector or a policy. No other codec would be understood at the far end, so a
codec loses the one packet and is tried again. The lab uses none of this, and stops with the error.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from vadmux.codec.base import Codec
from vadmux.detect.base import Detector, DetectorBank, Reading
from vadmux.detect.checked import CheckedPlugin
from vadmux.detect.names import BUILT_IN as BUILT_IN_DETECTORS
from vadmux.errors import VadmuxError
from vadmux.node.health import Health
from vadmux.packet_trunk.codecs import BUILT_IN as BUILT_IN_CODECS, CheckedCodec, TrustedCodec
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.plugins import Plugin
from vadmux.trunk.policy import BUILT_IN as BUILT_IN_POLICIES, FIFO, CheckedPolicy, Demand, Policy
from vadmux.units import Array, Flags, Samples
from vadmux.voice import VoiceSettings

Result = TypeVar("Result")

# Some of a detector's kernels first run when it has heard several blocks.
_WARM_UP_BLOCKS = 30


def warm_up_fallback(voice: VoiceSettings, samples: Samples) -> None:
    """Load the default detector's kernels, if it may have to take over. `samples` is [sample, channel]."""
    if _has_own_detector(voice):
        bank = VoiceSettings().make_detector().bank(samples.shape[1])
        for _ in range(_WARM_UP_BLOCKS):
            bank.process(samples)
        bank.reset(0)


def _has_own_detector(voice: VoiceSettings) -> bool:
    """A built-in one is known by its name, since making one may load a model."""
    return voice.detector not in BUILT_IN_DETECTORS and isinstance(voice.make_detector(), CheckedPlugin)


def guard_detector(voice: VoiceSettings, health: Health) -> VoiceSettings:
    """The same settings, but the default detector takes over if the user's own fails."""

    class GuardedDetector(Detector):
        def __init__(self) -> None:
            super().__init__()
            self._own = own = voice.make_detector()
            self.delay_ms = own.delay_ms
            self.lookahead_ms, self.hangover_ms = own.lookahead_ms, own.hangover_ms

        def bank(self, channels: int) -> DetectorBank:
            return _GuardedBank(self._own.bank(channels), channels, health)

    class GuardedVoice(VoiceSettings):
        def make_detector(self) -> Detector:
            return GuardedDetector()

    return GuardedVoice(**vars(voice)) if _has_own_detector(voice) else voice


class _GuardedBank:
    """A user's detector on every channel. If it fails on one, the default replaces it on all."""

    def __init__(self, own: DetectorBank, channels: int, health: Health) -> None:
        self._bank, self._channels, self._health = own, channels, health

    def process(self, samples: Samples) -> Flags:
        return self._attempt(lambda: self._bank.process(samples))

    def reading(self, channel: int) -> Reading:
        return self._bank.reading(channel)

    def reset(self, channel: int) -> None:
        self._attempt(lambda: self._bank.reset(channel))

    def rearrange(self, order: Array) -> None:
        self._attempt(lambda: self._bank.rearrange(order))
        self._channels = len(order)

    def _attempt(self, work: Callable[[], Result]) -> Result:
        try:
            return work()
        except VadmuxError as error:
            default = VoiceSettings()
            self._health.note_replaced("detector", default.detector, error)
            self._bank = default.make_detector().bank(self._channels)
            return work()


def guard_policy(name: str, health: Health) -> str:
    """The same policy, but `fifo` takes over if it is the user's own and it fails."""

    class GuardedPolicy(Policy):
        def __init__(self) -> None:
            self._own: CheckedPolicy | None = CheckedPolicy(name)

        def choose(self, demand: Demand) -> Iterable[int]:
            # The user's policy may change the arrays, so this is found first.
            ranks = np.lexsort((-demand.wanted_ms[demand.wanting], ~demand.holding[demand.wanting]))
            first_come: list[int] = demand.wanting[ranks][: demand.bearers].tolist()
            granted = self._attempt(lambda own: own.choose(demand))
            return first_come if granted is None else np.flatnonzero(granted)

        def reset(self, talker: int) -> None:
            self._attempt(lambda own: own.reset(talker))

        def _attempt(self, work: Callable[[CheckedPolicy], Result]) -> Result | None:
            try:
                return work(self._own) if self._own else None
            except VadmuxError as error:
                health.note_replaced("policy", FIFO, error)
                self._own = None
                return None

    return name if name in BUILT_IN_POLICIES else Plugin(name, GuardedPolicy)


def guard_codec(plan: PacketPlan, health: Health) -> PacketPlan:
    """The same plan, but a failure of the user's own codec costs only the packet."""
    if (own := plan.codec) in BUILT_IN_CODECS.values():
        return plan
    names = "name", "min_kbps", "good_kbps", "max_kbps", "delay_samples"
    members = {name: getattr(own, name) for name in names} | {"own": own, "health": health}
    if own.set_rate is Codec.set_rate:  # that is how a codec of fixed rate is known
        members["set_rate"] = Codec.set_rate
    return replace(plan, codec=type(own.__name__, (_GuardedCodec,), members))


class _GuardedCodec(TrustedCodec):
    """One talker's use of a user's codec. A packet that it cannot make is sent empty, and is concealed."""

    own: ClassVar[type[Codec]]
    health: ClassVar[Health]

    def __init__(self, period_ms: int) -> None:
        super().__init__(period_ms)
        self._attempt(lambda: self._own)

    @cached_property
    def _own(self) -> Codec:
        """Even making one may fail under calls, since the far end chooses its period."""
        return CheckedCodec(self.own, self.period_ms)

    def encode(self, samples: Samples, budget_bytes: int) -> bytes:
        return self._attempt(lambda: self._own.encode(samples, budget_bytes)) or b""

    def decode(self, packet: bytes) -> Samples | None:
        return self._attempt(lambda: self._own.decode(packet))

    def conceal(self) -> Samples | None:
        return self._attempt(lambda: self._own.conceal())

    def set_rate(self, kbps: float) -> None:
        self._attempt(lambda: self._own.set_rate(kbps))

    def reset(self) -> None:
        self._attempt(lambda: self._own.reset())

    def _attempt(self, work: Callable[[], Result]) -> Result | None:
        return self.health.attempt("codec", work)
