import numpy as np
import pytest
from hypothesis import given, strategies as st

from vadmux.detect.gate import SHORTEST_RUN, Gate, gate_all
from vadmux.errors import VadmuxError
from vadmux.media.flags import runs_of, spans_of

decision_lists = st.lists(st.booleans(), min_size=1, max_size=120).map(np.array)


def test_a_decision_is_widened_by_the_lookahead_and_the_hangover():
    assert spans_of(gate_all(np.arange(500) == 100, 32, 100)) == [(0.168, 0.302)]
    assert spans_of(gate_all(np.arange(500) == 100, 33.9, 98.1)) == [(0.168, 0.302)]


@given(decision_lists, st.integers(0, 12), st.integers(0, 12))
def test_no_run_is_tiny(decisions, lookahead_ms, hangover_ms):
    sent = gate_all(decisions, lookahead_ms, hangover_ms)
    for flags in sent, ~sent:
        starts, ends = runs_of(flags)
        inside = (starts > 0) & (ends < len(sent))
        assert ((ends - starts)[inside] >= SHORTEST_RUN).all()


@given(decision_lists, st.integers(2 * SHORTEST_RUN, 40))
def test_with_some_lookahead_no_decided_frame_is_held_back(decisions, lookahead_ms):
    assert gate_all(decisions, lookahead_ms, 0)[decisions].all()


@given(decision_lists, st.integers(1, 9))
def test_any_block_size_gives_the_same_flags(decisions, size):
    gate, column = Gate(1, 10, 6), decisions[:, None]
    pieces = [gate.process(column[first : first + size]) for first in range(0, len(column), size)]
    assert np.array_equal(np.concatenate(pieces), Gate(1, 10, 6).process(column))


@pytest.mark.parametrize("times", [(-1, 0), (1001, 0), (0, 10_001), (0, float("nan"))])
def test_times_beyond_the_limits_are_refused(times):
    with pytest.raises(VadmuxError, match="must be between"):
        Gate(1, *times)
