"""A circuit that narrows under talkers who come and go, and so seldom fill it. The clock is simulated."""

import numpy as np
import pytest

from testbed.packet_pair import PacketPair
from vadmux import TrunkRun, load_recordings
from vadmux.codec.opus import OpusCodec
from vadmux.line import LineSettings
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.traffic.talkers import SyntheticTalkers


class FourTalkers:
    def __init__(self, seed, delay_ms):
        plan = PacketPlan(4, 64, OpusCodec, medium=Medium("udp"), keyed=True)
        self.pair = PacketPair(plan, LineSettings(delay_ms=delay_ms), key=b"secret", encrypt=True)
        self.talkers = SyntheticTalkers(TrunkRun(4, 4, seed=seed), load_recordings(), 4)
        self.pair.idle(2)

    def talk(self, seconds, kbps):
        """Gives the circuit's queue and the sender's rate, ten times a second."""
        pair, queues_s, rates_kbps = self.pair, [], []
        for circuit in pair.circuits:
            circuit.kbps = kbps
        for _ in range(10 * seconds):
            pair.say(*self.talkers.speak(50))
            assert pair.ends[0].line_up and pair.ends[1].line_up
            queues_s.append(pair.circuits[0].queue_s(pair.now))
            rates_kbps.append(pair.ends[0].link.rate.rate / 125)
        return np.array(queues_s), np.array(rates_kbps)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "delay_ms"), [(0, 0), (1, 0), (2, 0), (3, 280), (4, 280), (5, 280)])
def test_the_queue_is_short_within_5_s_and_the_rate_is_back_within_20(seed, delay_ms):
    trunk = FourTalkers(seed, delay_ms)
    trunk.talk(3, 64)
    queues_s, rates_kbps = trunk.talk(30, 36)
    assert queues_s[50:].max() < 0.3
    assert 28 < rates_kbps[50:].mean() < 40
    assert trunk.talk(20, 64)[1][-1] == pytest.approx(64)
    assert not trunk.pair.circuits[0].counters.overflowed
