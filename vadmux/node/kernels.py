"""Loads or compiles a node's kernels beforehand, so that none holds up its clock.

`python -m vadmux.node.kernels` compiles those of every live feature, as the image does.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from vadmux.call.terminal import CallTerminal
from vadmux.codec.dither import Dither
from vadmux.codec.dtmf import quick_digits
from vadmux.config.voice import DETECTORS
from vadmux.echo.control import EchoControl
from vadmux.errors import VadmuxError
from vadmux.lanes import WIDTH
from vadmux.link.session import Arrival
from vadmux.node.fallbacks import guard_codec, guard_detector, guard_policy, warm_up_fallback
from vadmux.node.health import Health
from vadmux.node.settings import NodeSettings
from vadmux.packet_trunk.events import PacketsSent
from vadmux.packet_trunk.link.block_code import STRONGEST, BlockCode
from vadmux.packet_trunk.link.session import PacketLink
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.speech import SpeechDecoder, SpeechEncoder
from vadmux.packet_trunk.terminal import PacketTrunkTerminal, open_link
from vadmux.terminal import Sent, Speech, Terminal
from vadmux.traffic.talkers import warm_up_talkers
from vadmux.trunk.base import Trunk
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import Sharing
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import FRAME_SAMPLES, TICK_FRAMES
from vadmux.voice import VoiceSettings

# A call, and each kind of trunk at each width of bank that has kernels of its own.
_SIZES: list[dict[str, Any]] = [
    {},
    *(
        {"talkers": talkers} | line
        for talkers in (1, 2, WIDTH)
        for line in ({"bearers": 2}, {"line_kbps": 256})
    ),
]


def make_terminal(
    settings: NodeSettings,
    dialler: bool,
    epoch: int,
    link: PacketLink | None = None,
    health: Health | None = None,
) -> CallTerminal | Trunk:
    """Format 3 is given the `link` that its transport carries.

    With `health`, a failure of a user's detector, policy or codec is reported to it, and is not raised.
    """
    signalling, voice = settings.sip_listen is not None, settings.voice
    plan, policy = settings.plan, settings.policy
    if health:
        voice, policy = guard_detector(voice, health), guard_policy(policy, health)
        plan = guard_codec(plan, health) if isinstance(plan, PacketPlan) else plan
    if not plan:
        return CallTerminal(voice, dialler, epoch, signalling=signalling)
    sharing = Sharing(policy, settings.max_wait_ms)
    if isinstance(plan, TrunkPlan):
        return TrunkTerminal(plan, voice, dialler, epoch, sharing=sharing, signalling=signalling)
    link = link or open_link(plan, dialler, settings.key_bytes, settings.encrypt, voice.fec)
    floor_kbps = settings.data_floor_kbps or voice.data_floor_kbps
    return PacketTrunkTerminal(plan, link, voice, epoch, floor_kbps, sharing, signalling)


def expected_kernels(settings: NodeSettings) -> int:
    """Roughly how many kernels `warm_up` needs, for reports of its progress."""
    of_line = 28 if not settings.talkers else 30 if settings.line_kbps else 33
    return of_line + 11 * bool(settings.rtp_listen or settings.rtp_out)


def warm_up(settings: NodeSettings) -> None:
    if settings.talkers:  # small banks have kernels of their own, and all larger ones share theirs
        bearers = None if settings.line_kbps else 1 + settings.voice.fec
        settings = dataclasses.replace(
            settings, talkers=min(settings.talkers, WIDTH), bearers=bearers, save=()
        )
    # The far end may have a floor even if this end has none.
    far_settings = dataclasses.replace(
        settings, voice=VoiceSettings("always", data_floor_kbps=6, fec=settings.voice.fec)
    )
    ends: list[Terminal] = [make_terminal(settings, True, 0), make_terminal(far_settings, False, 0)]
    shape = (TICK_FRAMES * FRAME_SAMPLES, ends[0].channels)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, shape).astype(np.float32)
    plan = settings.plan
    # Each step is a tick, or in format 3 a period.
    ticks = plan.period_frames // TICK_FRAMES if isinstance(plan, PacketPlan) else 1
    for step, _ in np.ndindex(30, ticks):
        speech = Speech(noise * (step > 15), None, shape[1]) if step > 5 else None
        for sender, receiver in ends, ends[::-1]:
            arrivals = _arrivals(sender.transmit(TICK_FRAMES, speech), has_gap=step == 25)
            list(receiver.receive(arrivals, TICK_FRAMES))
    # Only voice-band data is dithered.
    Dither(shape[1]).process(noise, np.ones((1, shape[1]), np.bool_))
    if isinstance(plan, PacketPlan):
        _warm_up_rare_packets(plan)
    ends[0].reset(0)
    warm_up_fallback(settings.voice, noise)
    if settings.echo_cancel:
        EchoControl(shape[1]).cancel(Speech(noise, None, shape[1]))
        quick_digits(noise[:, 0])
    if settings.rtp_listen or settings.rtp_out:
        from vadmux.node.rtp import ports  # only when wanted: aiortc is slow to load

        ports.warm_up(settings.rtp)


def _arrivals(sent: Sent, has_gap: bool) -> list[Arrival]:
    if isinstance(sent, PacketsSent):
        return [] if has_gap else [Arrival(0, datagram) for datagram, _ in sent.datagrams]
    return [Arrival(len(sent.line) * has_gap, sent.line)]


def _warm_up_rare_packets(plan: PacketPlan) -> None:
    """A far end may send BCH parity whatever this end does, and voice-band data whatever the codec."""
    code = BlockCode()
    list(code.readings(code.encode(STRONGEST, bytes(40)), STRONGEST))
    talkers, ticks = plan.talkers, plan.period_frames // TICK_FRAMES
    encoder = SpeechEncoder(plan.codec, talkers, plan.period_ms, plan.longest_packet_bytes)
    decoder = SpeechDecoder(plan.codec, talkers, plan.period_ms)
    audio = np.zeros((plan.period_frames * FRAME_SAMPLES, talkers), np.float32)
    everyone, levels = np.ones(talkers, np.bool_), np.zeros((ticks, talkers), np.float32)
    packets = encoder.encode(audio, everyone, everyone, talkers * encoder.vbd_bytes, levels)
    for arrived in packets, {}:
        decoder.decode(arrived, arrived.keys(), everyone, np.zeros(talkers, np.int32))


def warm_up_every_feature() -> None:
    """Compile what any node may need, but for the features whose extras are not installed."""
    warm_up_talkers()
    for size in _SIZES:
        for detector in DETECTORS:
            with _unless_not_installed():
                warm_up(NodeSettings(**size, voice=VoiceSettings(detector)))
        for voice in VoiceSettings(fec=True), VoiceSettings(data_floor_kbps=6):
            warm_up(NodeSettings(**size, voice=voice))
        with _unless_not_installed():
            warm_up(NodeSettings(**size, echo_cancel=True))
        if "bearers" in size:
            warm_up(NodeSettings(**size, bit_dropping=True, policy="faintest", max_wait_ms=100))
        if "line_kbps" in size:
            warm_up(NodeSettings(**size, codec="opus", policy="faintest", max_wait_ms=100))
    warm_up(NodeSettings(voice=VoiceSettings(bands=5)))
    for codec in "pcmu", "g722", "opus":
        warm_up(NodeSettings(rtp_listen=1, rtp_codec=codec))


@contextmanager
def _unless_not_installed() -> Iterator[None]:
    try:
        yield
    except VadmuxError as error:
        if not isinstance(error.__cause__, ImportError):
            raise


if __name__ == "__main__":
    warm_up_every_feature()
