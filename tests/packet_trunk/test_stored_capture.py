"""Captures of trunk format 3 from release 0.5.0 can still be read. Never make them again.

Each is the frames that tx sent on a synchronous line, from its first HELLO on. Talker 0 buzzes for 0.6 s,
talker 1 sends the DTMF digit 7, and talker 2 is silent. A stream for service 5 carries DATA. FEC was on, and
the line was faulty, so the frames have parity of both kinds. They are read by an end with the nonce and the
epoch that rx then had. What a listener gets is checked, but not its exact samples.
"""

from pathlib import Path

import numpy as np
import pytest

from vadmux.codec.dtmf import DIGITS, dtmf_tones
from vadmux.link.session import Arrival
from vadmux.packet_trunk.codecs import find_codec
from vadmux.packet_trunk.link.framing import HEADER_BYTES
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.packet_trunk.terminal import PacketTrunkTerminal, open_link
from vadmux.units import SAMPLE_RATE
from vadmux.voice import VoiceSettings

STORED = Path(__file__).parent.parent / "stored"
NONCE, EPOCH, DATA = b"rx nonce", 12345, bytes(range(200))
KEYS = {"adpcm": b"", "opus": b"the key of the stored capture"}
PERIOD_FRAMES = 20


def buzz():
    time = np.arange(round(0.6 * SAMPLE_RATE)) / SAMPLE_RATE
    phase = 2 * np.pi * (120 * time + 50 * time**2)
    return (0.15 * np.sin(np.pi * time / 0.6) * sum(np.sin(k * phase) / k for k in range(1, 9))).astype("f4")


def answerer(codec):
    plan = PacketPlan(3, 128, find_codec(codec), 40, keyed=bool(KEYS[codec]))
    nonces = iter([NONCE, b"the next"])
    link = open_link(plan, False, KEYS[codec], plan.keyed, True, lambda size: next(nonces))
    return PacketTrunkTerminal(plan, link, VoiceSettings("always"), EPOCH)


def frames_of(stream):
    while stream:
        size = HEADER_BYTES + (int.from_bytes(stream[2:4]) >> 4)
        yield stream[:size]
        stream = stream[size:]


def best_match(heard, expected):
    energies = np.convolve(heard**2, np.ones(len(expected)), "valid") + 1e-3
    return (np.correlate(heard, expected) / np.sqrt(energies * (expected @ expected))).max()


@pytest.mark.parametrize("codec", KEYS)
def test_a_stored_capture_gives_its_speech_digit_and_data(codec):
    frames = [bytearray(each) for each in frames_of((STORED / f"trunk-3-{codec}.bin").read_bytes())]
    # A frame is lost in the middle of the speech, and another has a wrong bit.
    del frames[-18]
    frames[-12][10] ^= 1
    end, played = answerer(codec), []
    for frame in frames:
        played += end.receive([Arrival(0, bytes(frame))], PERIOD_FRAMES)
        end.transmit(PERIOD_FRAMES, None)
    heard = np.concatenate([each.samples for each in played]).astype(float)
    assert best_match(heard[:, 0], buzz()) > 0.9
    assert best_match(heard[:, 1], dtmf_tones(DIGITS.index("7"), -10, 0, 600)) > 0.95
    assert end.stats().digits_received == 1 and not heard[:, 2].any()
    stream = end.data.next_opened()
    assert (stream.service, stream.read()) == (5, DATA)
    assert (end.link.counters.mended, end.link.counters.lost, end.link.errors.bits_corrected) == (1, 0, 1)
