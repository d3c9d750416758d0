"""A call's two terminals and the line between them, on a simulated clock."""

import gc
import tracemalloc

import numpy as np
import pytest

from vadmux.call.terminal import CallTerminal
from vadmux.line import LineSettings
from vadmux.link.relay import RelayDirection
from vadmux.link.session import Arrival
from vadmux.terminal import Speech
from vadmux.voice import VoiceSettings

TONES = (
    (0.3 * np.sin(np.arange(12000) * 0.5) * (np.arange(12000) >= 9000)).astype(np.float32).reshape(-1, 120)
)


def send(terminal, samples, frames):
    speech = None if samples is None else Speech(samples[:, None], None, 1)
    return Arrival(0, terminal.transmit(frames, speech).line)


class Call:
    def __init__(self, detector="stepsize", **line):
        self.tx, self.rx = (
            CallTerminal(VoiceSettings(detector), dialler, 1 + dialler) for dialler in (True, False)
        )
        self.line, self.ticks = RelayDirection(LineSettings(**line), 0), 0

    def tick(self, spoken):
        """A block is sent once it has been spoken. rx plays 9 ms after that, nearly the worst case."""
        self.ticks += 1
        self.line.enter(send(self.tx, spoken, 5), self.ticks / 100)
        self.tx.receive([send(self.rx, None, 5)], 5)
        return next(self.rx.receive(self.line.leave(self.ticks / 100 + 0.009), 5)).samples[:, 0]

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
    assert (call.rx.line_stats().sync_losses > 0) == (seconds > 0.5)


@pytest.mark.slow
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
        gc.collect()  # empties Python's free lists, which fill for a thousand ticks
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[1] < 20_000
    assert call.rx.data.counters.bytes_delivered < 500 < written < 40_000
    for _ in range(600):
        call.tick(None)
    assert call.rx.data.next_opened().read() == b"x" * written


class FloorCall:
    """Both ends talk without a pause, and move every 20 ms as nodes do. The line takes 20 ms each way."""

    def __init__(self, **line):
        voice = VoiceSettings("always", data_floor_kbps=12)
        self.ends = [CallTerminal(voice, dialler, 1 + dialler) for dialler in (True, False)]
        self.lines = [RelayDirection(LineSettings(delay_ms=20, **line), index) for index in (0, 1)]
        self.ticks, self.bulk = 0, []

    def tick(self):
        self.ticks += 1
        for side, end in enumerate(self.ends):
            now = (self.ticks + side / 2) / 50
            end.receive(self.lines[1 - side].leave(now), 10)
            for stream in self.bulk[side:][:1]:
                stream.write(bytes(stream.room))
                stream.read()
            self.lines[side].enter(send(end, TONES[-2:].ravel(), 10), now)

    def until(self, condition):
        for _ in range(500):
            if result := condition():
                return result
            self.tick()
        raise AssertionError("stuck")

    def connect(self):
        return self.ends[0].data.open(), self.until(self.ends[1].data.next_opened)


@pytest.mark.parametrize("bulk", [False, True])
def test_with_a_floor_an_echo_is_quick_under_unbroken_speech(bulk):
    call, times = FloorCall(), []
    keyboard, shell = call.connect()
    call.bulk = call.connect() if bulk else []
    for pause in range(25):
        for _ in range(pause):
            call.tick()
        began = call.ticks
        keyboard.write(b"k")
        typed = call.until(shell.read)
        call.tick()  # a server's answer is read at the next tick
        shell.write(typed)
        call.until(keyboard.read)
        times.append((call.ticks - began) / 50)
    assert max(times) <= 0.36


def test_with_a_floor_a_last_packet_that_is_lost_is_sent_again_though_nobody_pauses():
    call = FloorCall(outages=((2, 0.3),))
    keyboard, shell = call.connect()
    call.until(lambda: call.ticks > 100)
    keyboard.write(b"k")
    assert call.until(shell.read) == b"k"
    assert 120 < call.ticks < 200
    call.until(lambda: not call.ends[0].data.waiting)


def test_rates_are_zero_while_the_line_is_down():
    call = FloorCall(outages=((2, 9),))
    call.bulk = call.connect()
    call.until(lambda: call.ticks == 100)
    stats = call.ends[0].line_stats()
    assert min(stats.data_sent_bps, stats.data_received_bps) > 3200 and stats.recent_speech_share > 0.8
    call.until(lambda: call.ticks == 135)
    stats = call.ends[0].line_stats()
    assert (stats.data_sent_bps, stats.data_received_bps) == (0, 0)


@pytest.mark.parametrize("detector", ["stepsize", "always"])
def test_after_a_reset_at_both_ends_nothing_of_a_loud_call_is_heard(detector):
    call, loud = Call(detector, delay_ms=100), np.random.default_rng(0).normal(0, 0.2, (300, 120))
    heard = [call.tick(block) for block in loud.astype(np.float32)]
    assert np.std(heard[-10:]) > 0.01
    call.tx.reset(0)
    call.rx.reset(0)
    assert np.abs([call.tick(np.zeros(120, np.float32)) for _ in range(100)]).max() < 1e-3
    assert 100 < call.delays_ms(2).max() < 170


def test_time_that_is_given_up_comes_out_as_a_gap():
    call = Call()
    call.rx.skip(350)
    assert [next(call.rx.receive([], 5)).gap_frames for _ in range(2)] == [350, 0]
