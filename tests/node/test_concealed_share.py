"""On a wide line, a period of format 3 is several packets. The loss of one conceals only its own talkers."""

import numpy as np
import pytest

from testbed.packet_pair import PacketPair
from vadmux.codec.adpcm_packets import AdpcmCodec
from vadmux.line import LineSettings
from vadmux.node.quality import QualityMeter
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.units import SAMPLE_RATE


def test_the_concealed_share_is_that_of_the_speech_and_not_of_the_periods():
    pair = PacketPair(PacketPlan(32, 2000, AdpcmCodec, medium=Medium("udp")))
    pair.idle(1)
    pair.circuits[0].settings = LineSettings(loss=0.05)
    pair.played[1].clear()
    pair.say(np.random.default_rng(0).normal(0, 0.1, (3 * SAMPLE_RATE, 32)).astype(np.float32))
    meter = QualityMeter(pair.ends[1])
    for played in pair.played[1]:
        meter.take(played)
    assert np.mean([not played.trusted.all() for played in pair.played[1]]) > 0.12
    assert meter.recent().concealed == pytest.approx(0.05, abs=0.025)
