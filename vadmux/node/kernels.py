"""Loads or compiles a node's kernels beforehand, so that none holds up its clock.

`python -m vadmux.node.kernels` compiles those of the default settings and of `fec`, as the image does.
"""

import dataclasses

import numpy as np

from vadmux.call.terminal import CallTerminal
from vadmux.codec.dtmf import quick_digits
from vadmux.echo.control import EchoControl
from vadmux.lanes import WIDTH
from vadmux.link.session import Arrival
from vadmux.node.settings import NodeSettings
from vadmux.terminal import Speech, Terminal
from vadmux.trunk.base import Trunk
from vadmux.trunk.policy import Sharing
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.units import FRAME_SAMPLES, TICK_FRAMES
from vadmux.voice import VoiceSettings


def make_terminal(settings: NodeSettings, dialler: bool, epoch: int) -> CallTerminal | Trunk:
    signalling = settings.sip_listen is not None
    if plan := settings.plan:
        sharing = Sharing(settings.policy, settings.max_wait_ms)
        return TrunkTerminal(plan, settings.voice, dialler, epoch, sharing=sharing, signalling=signalling)
    return CallTerminal(settings.voice, dialler, epoch, signalling=signalling)


def warm_up(settings: NodeSettings) -> None:
    if settings.talkers:  # small banks have kernels of their own, and all larger ones share theirs
        settings = dataclasses.replace(
            settings, talkers=min(settings.talkers, WIDTH), bearers=1 + settings.voice.fec, save=()
        )
    # The far end may have a floor even if this end has none.
    far_settings = dataclasses.replace(
        settings, voice=VoiceSettings("always", data_floor_kbps=6, fec=settings.voice.fec)
    )
    ends: list[Terminal] = [make_terminal(settings, True, 0), make_terminal(far_settings, False, 0)]
    shape = (TICK_FRAMES * FRAME_SAMPLES, ends[0].channels)
    noise = np.random.default_rng(0).uniform(-0.3, 0.3, shape).astype(np.float32)
    for tick in range(30):
        speech = Speech(noise * (tick > 15), None, shape[1]) if tick > 5 else None
        for sender, receiver in ends, ends[::-1]:
            line = sender.transmit(TICK_FRAMES, speech).line
            list(receiver.receive([Arrival(len(line) * (tick == 25), line)], TICK_FRAMES))
    ends[0].reset(0)
    if settings.echo_cancel:
        EchoControl(shape[1]).cancel(Speech(noise, None, shape[1]))
        quick_digits(noise[:, 0])
    if settings.rtp_listen or settings.rtp_out:
        from vadmux.node.rtp import ports  # only when wanted: aiortc is slow to load

        ports.warm_up(settings.rtp)


if __name__ == "__main__":
    warm_up(NodeSettings(rtp_listen=1))
    for talkers in 1, 2, WIDTH:
        warm_up(NodeSettings(talkers=talkers, bearers=1))
    warm_up(NodeSettings(voice=VoiceSettings(fec=True), talkers=2, bearers=1))
