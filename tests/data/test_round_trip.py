"""The signalling channel times the line."""

from collections import deque

import pytest

from vadmux.data.datalink import DataLink


def test_the_round_trip_is_that_of_the_line_even_after_a_retransmission():
    ends = [DataLink(dialler, 1 + dialler, signalling=True) for dialler in (True, False)]
    lines = [deque([b""] * 28) for _ in ends]
    for tick in range(600):
        if tick in (200, 400):
            assert tick == 400 or ends[0].signalling.round_trip_s is None
            ends[0].signalling.write(b"set up")
        for end, far, line in zip(ends, ends[::-1], lines, strict=True):
            end.clock.seconds = tick / 100
            slots = end.fill(5)
            line.append(b"" if 400 <= tick < 430 else slots)
            far.accept(line.popleft())
    assert ends[1].signalling.read() == b"set up" * 2
    assert ends[0].signalling.round_trip_s == pytest.approx(0.56, abs=0.02)
