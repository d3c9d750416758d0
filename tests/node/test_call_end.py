"""Two whole stations and the line between them, on a simulated clock."""

import tracemalloc

import numpy as np
import pytest

from vadmux.line import LineSettings
from vadmux.node.call_end import CallEnd
from vadmux.node.link.datagram import Arrival
from vadmux.node.link.relay import RelayDirection
from vadmux.voice import VoiceSettings

TONES = (
    (0.3 * np.sin(np.arange(12000) * 0.5) * (np.arange(12000) >= 9000)).astype(np.float32).reshape(-1, 120)
)


class Call:
    def __init__(self, detector="stepsize", **line):
        self.tx, self.rx = (
            CallEnd(VoiceSettings(detector), dialler, 1 + dialler) for dialler in (True, False)
        )
        self.line, self.ticks = RelayDirection(LineSettings(**line), 0), 0

    def tick(self, spoken):
        """A block is sent once it has been spoken. rx plays 9 ms after that, nearly the worst case."""
        self.ticks += 1
        self.line.enter(Arrival(0, self.tx.transmit(spoken, 5)), self.ticks / 100)
        self.tx.receive([Arrival(0, self.rx.transmit(None, 5))], 5)
        return self.rx.receive(self.line.leave(self.ticks / 100 + 0.009), 5)

    def delays_ms(self, seconds):
        heard = np.concatenate([self.tick(block) for _ in range(seconds) for block in TONES])
        each_second = heard[9000:-3000].reshape(-1, 12000)
        return (np.argmax(np.abs(each_second) > 0.1, axis=1) - 1) / 12 + 10 + 9


def test_mouth_to_ear_delay_is_within_80_ms():
    delays = Call().delays_ms(5)
    assert 39.9 < delays.min() <= delays.max() < 70


@pytest.mark.parametrize("seconds", [0.06, 3])
def test_an_outage_leaves_no_extra_delay(seconds):
    call = Call(outages=((1.1, seconds),))
    assert 39.9 < call.delays_ms(7)[-2:].max() < 70
    assert call.rx.in_sync
    assert (call.rx.sync_losses > 0) == (seconds > 0.5)


def test_data_waits_in_flat_memory_for_a_talker_who_never_pauses():
    call = Call("always")
    for _ in range(30):
        call.tick(None)
    stream, written, sizes = call.tx.data.open(), 0, []
    tracemalloc.start()
    for _ in range(4):
        for _ in range(400):
            written += stream.write(b"x" * 1000)
            call.tick(TONES[-1])
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 20_000
    assert call.rx.data.counters.bytes_delivered < 500 < written < 40_000
    for _ in range(600):
        call.tick(None)
    assert call.rx.data.next_opened().read() == b"x" * written
