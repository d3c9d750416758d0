"""Owns what the nodes leave alone: the event loop, signals and the garbage collector."""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from vadmux.node.log_queue import logging_never_waits

Result = TypeVar("Result")

# Kernels release the GIL. Python's usual 5 ms wait to get it back from a busy thread would make ticks late.
_SWITCH_INTERVAL_S = 0.0002


def run_loop(main: Coroutine[Any, Any, Result], on_hangup: Callable[[], object] | None = None) -> Result:
    """SIGHUP calls `on_hangup`, from a signal handler. Without one, it is taken as SIGTERM is."""
    make_loop: Callable[[], asyncio.AbstractEventLoop]
    if sys.platform == "win32":
        make_loop = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as make_loop

    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    # While kernels load, nothing else would notice a signal, and SIGTERM would skip the cleaning up.
    with (
        _on_signals(signal.default_int_handler),
        _on_hangup(on_hangup),
        logging_never_waits(),
        asyncio.Runner(loop_factory=make_loop) as runner,
    ):
        return runner.run(main)


@contextmanager
def _on_hangup(action: Callable[[], object] | None) -> Iterator[None]:
    # Under nohup, the user has asked for it to be ignored.
    if sys.platform == "win32" or (not action and signal.getsignal(signal.SIGHUP) == signal.SIG_IGN):
        yield
        return
    before = signal.signal(signal.SIGHUP, lambda *_: (action or _stop)())
    try:
        yield
    finally:
        signal.signal(signal.SIGHUP, before)


def _stop() -> None:
    _ignore_hangups()
    signal.raise_signal(signal.SIGTERM)


def _ignore_hangups() -> None:
    """A terminal that closes sends more than one, and so may a service manager. None may cut a stop short."""
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, signal.SIG_IGN)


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
            _ignore_hangups()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
