"""Live nodes, for a Python program's own event loop. They take no signals and change nothing global."""

import asyncio
import logging
import math
import threading
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
    nullcontext,
)
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeAlias, TypeVar

from vadmux.api.node_options import TALKER_OPTIONS, NodeOptions
from vadmux.config.effect import no_effect_warning
from vadmux.config.streams import implied_line_kbps, parse_stream
from vadmux.console.guard import web_settings
from vadmux.node.calls import CallHandling
from vadmux.node.kernels import warm_up
from vadmux.node.node import Node
from vadmux.node.sip.gateway import open_gateway
from vadmux.node.transports import medium_of, open_transport, parse_link
from vadmux.transport.address import AddressLike
from vadmux.trunk.plan import MAX_GAIN

if TYPE_CHECKING:
    from vadmux.traffic.talkers import SyntheticTalkers

log = logging.getLogger(__name__)

_ADDRESS = "the link's address"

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
    """`async with` this runs the node that dials. The address and options are those of `vadmux tx`."""
    return _opening(address, True, options)


@_taking(NodeOptions)
def answer(address: AddressLike, **options: Any) -> Opening:
    """`async with` this runs the node that answers. The address and options are those of `vadmux rx`."""
    return _opening(address, False, options)


def _opening(address: AddressLike, dialler: bool, given: dict[str, Any]) -> Opening:
    stream = parse_stream(address, _ADDRESS)
    sizes = given.get("talkers"), given.get("bearers"), given.get("line_kbps")
    given |= {"line_kbps": implied_line_kbps(stream, *sizes), "medium": medium_of(stream or address)}
    return _open(address, dialler, NodeOptions(**given))


@asynccontextmanager
async def _open(address: AddressLike, dialler: bool, options: NodeOptions) -> AsyncIterator[Node]:
    link_address = parse_link(address, _ADDRESS, any_port=not dialler)
    web = web_settings(options.http, options.token, options.http_names, options.stun)
    for name, why in options.without_effect().items():
        log.warning("%s", no_effect_warning(name, why))
    talkers = await _off_the_loop(_synthetic_talkers, options)
    async with AsyncExitStack() as cleanup:
        link = cleanup.enter_context(closing(open_transport(link_address, dialler, options)))
        node = Node(link, dialler, options, cleanup.enter_context(ExitStack()), talkers, _calls(options))
        await _off_the_loop(warm_up, options)
        if sip := options.sip_sockets:
            gateway = await cleanup.enter_async_context(open_gateway(node, sip, options.sip))
        if web:
            from vadmux.console.server import serve_console  # only when wanted: aiohttp is slow to load

            node.add_console(await cleanup.enter_async_context(serve_console(web, [node])))
        async with node, gateway.running() if sip else nullcontext():
            yield node


def _calls(options: NodeOptions) -> CallHandling | None:
    if options.sip_listen is None and not options.traffic:
        return None
    return CallHandling(
        signalled=options.sip_listen is not None,
        give_up_s=options.give_up_seconds,
        admit_freezeout=options.admit_freezeout,
        traffic=options.traffic,
        seed=options.seed or 0,
        log_path=options.call_log,
    )


def _synthetic_talkers(options: NodeOptions) -> "SyntheticTalkers | None":
    """The very talkers that `vadmux trunk` has with these settings."""
    if not ((plan := options.plan) and options.given("speech", "erlangs", *TALKER_OPTIONS)):
        return None
    from vadmux.lab.corpus import load_recordings
    from vadmux.lab.trunk.settings import TrunkRun
    from vadmux.traffic.talkers import SyntheticTalkers

    given = {name: getattr(options, name) for name in options.given("seed", *TALKER_OPTIONS)}
    # The talkers do not depend on the line, so any that can carry them will do.
    run = TrunkRun(plan.talkers, math.ceil(plan.talkers / MAX_GAIN), **given)
    return SyntheticTalkers(run, load_recordings(options.speech, log.warning), plan.talkers)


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
