"""Owns what the nodes leave alone: the event loop, signals and the garbage collector."""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Result = TypeVar("Result")

# Kernels release the GIL. Python's usual 5 ms wait to get it back from a busy thread would make ticks late.
_SWITCH_INTERVAL_S = 0.0002


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    make_loop: Callable[[], asyncio.AbstractEventLoop]
    if sys.platform == "win32":
        make_loop = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as make_loop

    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # While kernels load, nothing else would notice a signal, and SIGTERM would skip the cleaning up.
    with _on_signals(signal.default_int_handler), asyncio.Runner(loop_factory=make_loop) as runner:
        return runner.run(main)


@contextmanager
def _on_signals(handler: Callable[..., object]) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)


async def until_first(*endings: Awaitable[object]) -> None:
    """Wait for a signal, or for the first of these to end. Its failure is raised."""
    loop, interrupted = asyncio.get_running_loop(), asyncio.Event()
    gc.freeze()  # a full collection over Numba's objects would take several ticks
    tasks = [asyncio.ensure_future(each) for each in (*endings, interrupted.wait())]
    with _on_signals(lambda *_: loop.call_soon_threadsafe(interrupted.set)):
        try:
            for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
