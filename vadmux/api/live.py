"""Live nodes, for a Python program's own event loop. They take no signals and change nothing global."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    nullcontext,
)
from typing import Any, Concatenate, ParamSpec, TypeAlias, TypeVar

from vadmux.api.calls import managed_calls
from vadmux.api.node_options import TALKER_OPTIONS, NodeOptions
from vadmux.console.guard import web_settings
from vadmux.errors import setting
from vadmux.node.kernels import warm_up
from vadmux.node.node import Node
from vadmux.sip.gateway import open_gateway
from vadmux.traffic.load import Crowd
from vadmux.transport.address import AddressLike, parse_address

log = logging.getLogger(__name__)

Options = ParamSpec("Options")
Result = TypeVar("Result")
Opening: TypeAlias = AbstractAsyncContextManager[Node]


def _taking(
    options: Callable[Options, NodeOptions],
) -> Callable[[Callable[..., Opening]], Callable[Concatenate[AddressLike, Options], Opening]]:
    """Tells type checkers what the options are."""
    return lambda function: function


@_taking(NodeOptions)
def dial(address: AddressLike, **options: Any) -> Opening:
    """`async with` this runs the node that dials HOST:PORT. The options are those of `vadmux tx`."""
    return _open(address, True, NodeOptions(**options))


@_taking(NodeOptions)
def answer(address: AddressLike, **options: Any) -> Opening:
    """`async with` this runs the node that answers at HOST:PORT. The options are those of `vadmux rx`."""
    return _open(address, False, NodeOptions(**options))


@asynccontextmanager
async def _open(address: AddressLike, dialler: bool, options: NodeOptions) -> AsyncIterator[Node]:
    link = parse_address(address, "the link's address", any_port=not dialler)
    web = web_settings(options.http, options.token, options.http_names, options.stun)
    for name, why in options.without_effect().items():
        log.warning("%s has no effect: %s", setting(name), why)
    crowd = await _off_the_loop(_crowd, options)
    async with AsyncExitStack() as cleanup:
        node = Node(link, dialler, options, crowd, cleanup.enter_context(ExitStack()))
        await _off_the_loop(warm_up, options)
        if sip := options.address("sip_listen", any_port=True):
            gateway = await cleanup.enter_async_context(open_gateway(node, sip, options.sip))
        if web:
            from vadmux.console.server import serve_console  # only when wanted: aiohttp is slow to load

            node.console_url = (await cleanup.enter_async_context(serve_console(web, [node]))).url
        cleanup.enter_context(managed_calls(node, options))
        async with node, gateway.running() if sip else nullcontext():
            yield node


def _crowd(options: NodeOptions) -> Crowd | None:
    """The very talkers that `vadmux trunk` has with these settings."""
    if not ((plan := options.plan) and options.given("speech", "erlangs", *TALKER_OPTIONS)):
        return None
    from vadmux.lab.corpus import load_recordings
    from vadmux.lab.trunk.settings import TrunkRun
    from vadmux.traffic import talkers

    given = {name: getattr(options, name) for name in options.given("seed", *TALKER_OPTIONS)}
    run = TrunkRun(plan.talkers, plan.bearers, **given)
    return talkers.SyntheticTalkers(run, load_recordings(options.speech, log.warning), plan.talkers)


async def _off_the_loop(work: Callable[[NodeOptions], Result], options: NodeOptions) -> Result:
    """Unlike the loop's own threads, a daemon does not hold up an exit while kernels are compiled."""
    outcome: Future[Result] = Future()

    def run() -> None:
        if outcome.set_running_or_notify_cancel():
            try:
                outcome.set_result(work(options))
            except BaseException as error:
                outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)
