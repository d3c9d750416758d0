"""Compares the CPU of a live format 3 node with that of libopus alone, for the very same packets.

python -m benchmarks.packet_trunk_cost [TALKERS [SECONDS [SLOWDOWN]]]

Two nodes run as processes on loopback, with a key and --encrypt, 8 kbps of line for each talker, and
synthetic talkers at both ends. In each, every call that codes or decodes a packet is timed. The cost of that
timing counts against the node, and so does making the synthetic speech.

A node that is short of CPU skips audio, which spoils the ratio. On a busy host, SLOWDOWN runs both nodes'
clocks so many times slower. The work is the same, and the seconds and shares are by those clocks.
"""

import asyncio
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import vadmux
from testbed.places import CORPUS
from testbed.processes import HOST, free_port
from vadmux.codec.libopus import load_libopus
from vadmux.media.sample import SAMPLE_CALL

SPEECH = CORPUS / "talkers" if CORPUS.is_dir() else SAMPLE_CALL.parent
KBPS_PER_TALKER, SETTLING_S = 8, 3


class LibopusTimer:
    """Adds up the CPU time that this process spends in libopus's encoder and decoder."""

    def __init__(self) -> None:
        self.seconds, library = 0.0, load_libopus()
        for name in "opus_encode_float", "opus_decode_float":
            setattr(library, name, self._timed(getattr(library, name)))

    def _timed(self, function: Callable[..., int]) -> Callable[..., int]:
        def call(*arguments: object) -> int:
            started = time.thread_time()
            result = function(*arguments)
            self.seconds += time.thread_time() - started
            return result

        return call


async def measure(dials: bool, port: int, talkers: int, seconds: int) -> str:
    timer, opening = LibopusTimer(), vadmux.dial if dials else vadmux.answer
    async with opening(
        f"{HOST}:{port}",
        talkers=talkers,
        line_kbps=KBPS_PER_TALKER * talkers,
        codec="opus",
        key="a benchmark's key, which guards nothing",
        encrypt=True,
        speech=SPEECH,
        seed=int(dials),
    ) as node:
        await node.wait_ready()
        await asyncio.sleep(SETTLING_S)
        before, timer.seconds, started_s = node.stats().clock, 0, time.process_time()
        await asyncio.sleep(seconds)
        node_s, libopus_s, clock = time.process_time() - started_s, timer.seconds, node.stats().clock
        # The far end may still be measuring.
        await asyncio.sleep(1)
    skipped_s = clock.skipped_s - before.skipped_s
    return (
        f"{node.role}: {node_s / seconds:.1%} of a core, and libopus {libopus_s / seconds:.1%}: "
        f"{node_s / libopus_s:.2f} times; {skipped_s:.1f} s of {seconds} were skipped for want of CPU"
    )


def run_node(dials: bool, port: int, talkers: int = 100, seconds: int = 20, slowdown: int = 1) -> str:
    with asyncio.Runner() as runner, ExitStack() as patches:
        if slowdown > 1:
            loop, real_clock = runner.get_loop(), time.perf_counter
            real_timer = loop.call_later

            def slow_timer(delay: float, *arguments: Any, **keywords: Any) -> asyncio.TimerHandle:
                return real_timer(slowdown * delay, *arguments, **keywords)

            patches.enter_context(patch("time.perf_counter", lambda: real_clock() / slowdown))
            patches.enter_context(patch.object(loop, "call_later", slow_timer))
        return runner.run(measure(dials, port, talkers, seconds))


if __name__ == "__main__":
    if len(sys.argv) > 4 or not all(map(str.isdecimal, sys.argv[1:])):
        sys.exit(__doc__)
    link_port = free_port()
    with ProcessPoolExecutor(2) as processes:
        ends = [
            processes.submit(run_node, dials, link_port, *map(int, sys.argv[1:])) for dials in (True, False)
        ]
        print(*(end.result() for end in ends), sep="\n")
