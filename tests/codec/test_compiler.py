"""Kernels mean what Numba means, and a user's own Numba functions are left alone."""

import gc

import numba
import numpy as np
import pytest
from numba.core import config

from vadmux.jit import bank_kernel


def _walk(table, counts, first, last, seen):
    for index in range(first, last):
        seen[index] += table[index, -1] + len(table) * table.shape[1]
    for index in range(last, first, -2):
        table[counts[0], index] = min(index, 1.5)
    for index in range(last):
        seen[index] += index**2
    return seen[-1]


_walk_kernel = bank_kernel(_walk)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(("first", "last"), [(0, 3), (-3, 2), (2, 2), (3, -1)])
@pytest.mark.parametrize(
    "view", [np.copy, pytest.param(np.transpose, marks=pytest.mark.slow), lambda table: table[::-1, 1::2]]
)
def test_indices_and_ranges_mean_what_they_do_in_python(view, first, last):
    def outcome(walk):
        table, seen = view(np.arange(64.0).reshape(8, 8)), np.zeros(5, np.int32)
        result = walk(table, read_only(np.array([2], np.uint8)), first, last, seen)
        return result, table.tolist(), seen.tolist()

    assert outcome(_walk_kernel) == outcome(_walk)


def _double(array):
    array[0] *= 2


def test_a_cache_file_that_another_process_overwrote_is_not_used(tmp_path, monkeypatch):
    """Two processes that save a kernel at the same moment choose the same name, even for different types."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    kernel = bank_kernel(_double)
    kernel(np.ones(1, np.int64))
    kernel(np.ones(1, np.float64))
    for_integers, for_floats = sorted(tmp_path.rglob("*.nbc"))
    for_integers.write_bytes(for_floats.read_bytes())

    bank_kernel(_double)(numbers := np.array([-3], np.int64))
    assert numbers.tolist() == [-6]


@pytest.mark.slow
def test_a_users_numba_function_keeps_all_that_kernels_do_without():
    fresh = bank_kernel(_walk)
    fresh._cache.disable()
    fresh(np.ones((4, 4)), np.zeros(1, np.uint8), 0, 2, np.zeros(4))

    @numba.njit
    def users(samples, divisor):
        def scaled(array):
            return array * (1 / divisor)

        if not len(samples):
            raise ValueError("no samples")
        return scaled(np.abs(samples) + min([3.0, 1.0]))

    assert users(np.array([-1.0, 3.0]), 2).tolist() == [1, 2]
    with pytest.raises(ZeroDivisionError):
        users(np.ones(1), 0)
    with pytest.raises(ValueError, match="no samples"):
        users(np.ones(0), 1)
    assert gc.isenabled()
