"""Ways in which audio comes back, made apart from the lab's own, and echo control run on whole recordings."""

import numpy as np
from scipy import signal

from testbed import phone
from vadmux.echo.control import EchoControl
from vadmux.terminal import Speech
from vadmux.trunk.gating import GatedTalkers
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, TICK_SAMPLES, Array, Bytes, Flags, Samples
from vadmux.voice import VoiceSettings

# How long each kind of path takes to die away by 60 dB.
RINGING_MS = {"hybrid": 8, "room": 200}


def echo_of(played: Samples, loss_db: float, delay_ms: float, path: str = "hybrid", seed: int = 0) -> Samples:
    """One channel through a random path, which takes `loss_db` off this very audio."""
    length = RINGING_MS[path] * SAMPLE_RATE // 1000
    taps = np.random.default_rng(seed).standard_normal(length) * np.logspace(0, -3, length)
    echo = signal.oaconvolve(played, np.r_[np.zeros(round(delay_ms * SAMPLE_RATE / 1000)), taps])[
        : len(played)
    ]
    return (echo * played.std() / echo.std() * 10 ** (-loss_db / 20)).astype(np.float32)


def through_a_phone(said: Samples, echo: Samples, seed: int = 0) -> tuple[Samples, Bytes]:
    """The samples and verdicts that a node gets from a G.711 phone, over a network with jitter and loss.

    The phone's clock is 100 ppm fast or slow. Its own jitter buffer loses 1% of what it plays, and grows or
    shrinks by a packet every 10 s or so.
    """
    random, packet = np.random.default_rng(seed), 2 * TICK_SAMPLES
    pace, packets = 1 + random.choice((-1e-4, 1e-4)), -(-len(said) // packet)
    depth = np.cumsum(random.random(packets) < 1 / 500) % 2
    places = np.arange(len(said)) * pace - packet * depth.repeat(packet)[: len(said)]
    fine = signal.resample_poly(echo, 8, 1)
    echo = np.interp(8 * places, np.arange(len(fine)), fine, 0, 0)
    echo *= (random.random(packets) > 0.01).repeat(packet)[: len(said)]
    sent = [(at * pace, data, source) for at, data, source in phone.Phone().say(said + echo)]
    samples, verdicts, _ = phone.listen(phone.over_network(sent, 30, 0.01, seed), len(said) / SAMPLE_RATE)
    return samples, verdicts


def controlled(
    control: EchoControl, said: Samples, played: Samples, verdicts: Bytes | None = None, ticks: int = 2
) -> tuple[Speech, Array]:
    """Run it on [sample, channel] as a node does, sending before playing. Also gives who had echo when."""
    parts, found, size = [], [], ticks * TICK_SAMPLES
    for first in range(0, len(said), size):
        frames = slice(first // FRAME_SAMPLES, (first + size) // FRAME_SAMPLES)
        speech = Speech(
            said[first : first + size], None if verdicts is None else verdicts[frames], said.shape[1]
        )
        parts.append(control.cancel(speech))
        control.play(played[first : first + size])
        found.append(control.found.copy())
    verdicts = np.concatenate([part.verdicts for part in parts])
    return Speech(np.concatenate([part.samples for part in parts]), verdicts, said.shape[1]), np.array(found)


def sent_as_speech(samples: Samples, verdicts: Bytes | None = None) -> Flags:
    """[frame, channel], by the default detector and its gate."""
    voice = VoiceSettings()
    made = voice.make_detector()
    gated = GatedTalkers(samples.shape[1], made, voice.gate_ms(made), sharded=False)
    return gated.process(samples, verdicts)[1]
