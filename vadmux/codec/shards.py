"""Large banks, cut into shards that fit a core's cache and spread over threads."""

import functools
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from vadmux.arguments import checked, shown
from vadmux.codec.subband import MAX_CHANNELS
from vadmux.errors import VadmuxError, require_range
from vadmux.units import Array

SHARD_CHANNELS = 64


@functools.cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, "vadmux-bank")


class ShardedBank:
    """A large bank of channels, split into shards that run on several threads.

    It acts as `make(channels)` does, for any bank whose `process` has the channel as each array's last axis.
    Channels are independent, so the result is the same for any number of threads. The default is one thread
    for each core.
    """

    @checked()
    def __init__(self, make: Callable[[int], Any], channels: int, threads: int | None = None) -> None:
        require_range("the number of channels", channels, 1, MAX_CHANNELS)
        self._channels = channels
        self._columns = [slice(first, first + SHARD_CHANNELS) for first in range(0, channels, SHARD_CHANNELS)]
        self.shards = [make(len(range(channels)[columns])) for columns in self._columns]
        threads = (os.cpu_count() or 1) if threads is None else threads
        require_range("the number of threads", threads, 1, 1024)
        # Adjacent shards go to one thread, so that threads seldom write to the same cache line.
        self._shares = np.array_split(np.arange(len(self.shards)), min(threads, len(self.shards)))

    def process(self, *arrays: Array) -> Array:
        """The bank's own `process`, on arrays shaped [..., channel]."""
        for array in arrays:
            if not (isinstance(array, np.ndarray) and array.shape[-1:] == (self._channels,)):
                raise VadmuxError(f"expected an array shaped [..., {self._channels}], not {shown(array)}")
        if len(self.shards) == 1:
            return self.shards[0].process(*arrays)
        whole: list[Array] = []
        first_result = threading.Lock()

        def run(share: Array) -> None:
            for index in share:
                columns = self._columns[index]
                part = self.shards[index].process(*(np.ascontiguousarray(a[..., columns]) for a in arrays))
                with first_result:
                    if not whole:
                        whole.append(np.empty((*part.shape[:-1], self._channels), part.dtype))
                whole[0][..., columns] = part

        own, *others = self._shares
        running = [_pool(len(others), os.getpid()).submit(run, share) for share in others]
        try:
            run(own)
        finally:
            for each in running:
                each.result()
        return whole[0]

    @checked()
    def reset(self, channel: int) -> None:
        """The bank's own `reset`, in the shard that has this channel."""
        require_range("the channel", channel, 0, self._channels - 1)
        self.shards[channel // SHARD_CHANNELS].reset(channel % SHARD_CHANNELS)


def bank_of(make: Callable[[int], Any], channels: int, sharded: bool) -> Any:
    """Make a bank, sharded or whole.

    Blocks of 10 ms need no shards: they already fit the cache, and splitting costs more than it saves.
    """
    return ShardedBank(make, channels) if sharded else make(channels)
