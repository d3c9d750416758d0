"""A Python caller's audio: samples to play, and blocks that are heard."""

import asyncio
import itertools
import logging
from collections import deque

import numpy as np

from vadmux.errors import VadmuxError
from vadmux.leg import Leg, LegBank
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, TICK_FRAMES, Samples

log = logging.getLogger(__name__)

BACKLOG_S = 10
_MOST_UNCLAIMED_BYTES = 32 << 20
# `play` returns with this much still to send, so that what is played next follows without a gap.
_LEAD_SAMPLES = 2 * TICK_FRAMES * FRAME_SAMPLES


class Playing(Leg):
    """The leg behind `Channel.play`. It sends what it is given, in turn, once the line is up."""

    flushes = True

    def __init__(self) -> None:
        self._queue: deque[tuple[Samples, asyncio.Future[None]]] = deque()
        self._started = False

    @property
    def live(self) -> bool:
        return bool(self._queue)

    def add(self, samples: Samples) -> asyncio.Future[None]:
        """Cancelling the future drops what is left of the samples."""
        self._queue.append((samples, sent := asyncio.get_running_loop().create_future()))
        self._let_callers_go()
        return sent

    def speak(self, frames: int, line_up: bool) -> Samples | None:
        self._started = bool(self._queue) and (self._started or line_up)
        if not self._started:
            return None
        block, filled = np.zeros(frames * FRAME_SAMPLES, np.float32), 0
        while self._queue and filled < len(block):
            samples, sent = self._queue.popleft()
            if sent.cancelled():
                continue
            taken, rest = np.split(samples, [len(block) - filled])
            block[filled : filled + len(taken)], filled = taken, filled + len(taken)
            if len(rest):
                self._queue.appendleft((rest, sent))
            elif not sent.done():
                sent.set_result(None)
        self._let_callers_go()
        return block

    def close(self) -> None:
        while self._queue:
            if not (sent := self._queue.pop()[1]).done():
                sent.set_exception(VadmuxError("the channel was detached before all the samples were sent"))

    def _let_callers_go(self) -> None:
        ahead = 0
        for samples, sent in self._queue:
            if (ahead := ahead + len(samples)) > _LEAD_SAMPLES:
                break
            if not sent.done():
                sent.set_result(None)


class Unclaimed(LegBank):
    """The recent audio of all channels, held so that a call's first reader misses none of it."""

    def __init__(self, channels: int) -> None:
        self._most_samples = min(BACKLOG_S * SAMPLE_RATE, _MOST_UNCLAIMED_BYTES // (4 * channels))
        self._blocks: deque[tuple[int, Samples]] = deque()
        self._end = 0
        self._call_starts = dict.fromkeys(range(channels), 0)

    def hear(self, samples: Samples, gap_frames: int = 0) -> None:
        self._blocks.append((self._end, samples))
        self._end += len(samples)
        while self._blocks and self._end - self._blocks[0][0] > self._most_samples:
            self._blocks.popleft()

    def claim(self, channel: int) -> list[Samples]:
        """The channel's blocks from its call's first sound on. Only the first to ask gets any."""
        start = self._call_starts.pop(channel, self._end)
        blocks = (block[:, channel].copy() for at, block in self._blocks if at >= start)
        return list(itertools.dropwhile(lambda block: not block.any(), blocks))

    def detach(self, channel: int) -> None:
        self._call_starts[channel] = self._end


class Hearing(Leg):
    """The leg behind `Channel.heard`. It queues blocks, and drops the oldest if its reader falls behind."""

    def __init__(self) -> None:
        self._blocks: deque[Samples] = deque()
        self._samples = 0
        self._changed = asyncio.Event()
        self._closed = self._warned = False

    def hear(self, samples: Samples) -> None:
        self._blocks.append(samples)
        self._samples += len(samples)
        while self._samples > BACKLOG_S * SAMPLE_RATE:
            self._samples -= len(self._blocks.popleft())
            if not self._warned:
                self._warned = True
                log.warning("a reader is over %d s behind; the oldest audio is being dropped", BACKLOG_S)
        self._changed.set()

    def close(self) -> None:
        self._closed = True
        self._changed.set()

    async def next_block(self) -> Samples | None:
        """None once it is closed, and all has been read."""
        while not (self._blocks or self._closed):
            self._changed.clear()
            await self._changed.wait()
        if not self._blocks:
            return None
        self._samples -= len(self._blocks[0])
        return self._blocks.popleft()
