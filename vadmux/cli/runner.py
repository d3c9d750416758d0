"""Runs nodes on an event loop until a signal, a time limit or a failure, and then stops them in order."""

import asyncio
import gc
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Sequence
from contextlib import AsyncExitStack, contextmanager
from typing import Any, TypeVar

from vadmux.console.guard import WebSettings
from vadmux.node.elements import NetworkElement, nodes_among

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


async def run_until(elements: Sequence[NetworkElement], ending: Awaitable[object]) -> None:
    """Run the elements until `ending` is done or a signal comes. An element's failure is raised."""
    loop, interrupted = asyncio.get_running_loop(), asyncio.Event()
    gc.freeze()  # a full collection over Numba's objects would take several ticks
    running = [asyncio.create_task(element.run()) for element in elements]
    ending = asyncio.ensure_future(ending)
    tasks = [*running, ending, asyncio.create_task(interrupted.wait())]
    with _on_signals(lambda *_: loop.call_soon_threadsafe(interrupted.set)):
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            ending.cancel()  # or it would take the resets of an orderly stop for a failure
            await asyncio.gather(*(node.say_goodbye() for node in nodes_among(elements)))
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


async def serve(
    make: Callable[[AsyncExitStack], NetworkElement], web: WebSettings | None, seconds: float | None
) -> dict[str, object]:
    """Run one node, and return its figures."""
    async with AsyncExitStack() as cleanup:
        element = make(cleanup)
        if web:
            from vadmux.console.server import start_web

            await start_web(web, [element], cleanup)
        await run_until([element], asyncio.Event().wait() if seconds is None else asyncio.sleep(seconds))
        return element.figures()
