import numpy as np
from hypothesis import given, strategies as st

from vadmux.codec.delay import Delay


@given(st.integers(0, 9), st.lists(st.integers(0, 12), min_size=1, max_size=20))
def test_blocks_of_any_size_are_delayed_and_stay_valid(rows, sizes):
    signal = np.arange(1, 2 * sum(sizes) + 1, dtype=np.float32).reshape(-1, 2)
    delay = Delay(rows, 2)
    kept = [delay.process(block) for block in np.split(signal, np.cumsum(sizes)[:-1])]
    assert np.array_equal(np.concatenate(kept), np.pad(signal, ((rows, 0), (0, 0)))[: len(signal)])
