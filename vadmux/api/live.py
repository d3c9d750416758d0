"""Live nodes, for a Python program's own event loop. They take no signals and change nothing global."""

import asyncio
import logging
import math
import threading
import time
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
from vadmux.compiler.progress import log as compiler_log, progress
from vadmux.config.effect import no_effect_warning
from vadmux.config.streams import implied_line_kbps, parse_stream
from vadmux.console.guard import web_settings
from vadmux.media.files import refuse_unwritable
from vadmux.node.calls import CallHandling
from vadmux.node.kernels import expected_kernels, warm_up
from vadmux.node.node import Node
from vadmux.node.probe import STARTING
from vadmux.node.sip.gateway import open_gateway
from vadmux.node.sip.sockets import SipSockets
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
    web = web_settings(options.http, options.token, options.http_names, options.stun)
    async with AsyncExitStack() as cleanup:
        sockets = cleanup.enter_context(ExitStack())  # they outlast the console, which reads their counters
        if web:
            from vadmux.console.server import open_console  # only when wanted: aiohttp is slow to load

            console = await cleanup.enter_async_context(open_console(web, start_up_state))
        node = await prepare_node(address, dialler, options, sockets)
        await load_kernels(options)
        if sip := options.sip_sockets:
            gateway = await cleanup.enter_async_context(open_gateway(node, sip, options.sip))
        if web:
            console.show([node])
            node.add_console(console)
        async with node, gateway.running() if sip else nullcontext():
            yield node


async def prepare_node(address: AddressLike, dialler: bool, options: NodeOptions, cleanup: ExitStack) -> Node:
    """Make a node that does not run yet. Whatever can be refused is refused now, before the long compile."""
    link_address = parse_link(address, _ADDRESS, any_port=not dialler)
    for name, why in options.without_effect().items():
        log.warning("%s", no_effect_warning(name, why))
    for path in options.call_log, *(path for _, path in options.recordings):
        if path is not None:
            refuse_unwritable(path)
    link = cleanup.enter_context(closing(open_transport(link_address, dialler, options)))
    talkers = await _off_the_loop(_synthetic_talkers, options)
    node = Node(link, dialler, options, cleanup, talkers, _calls(options))
    if sip := options.sip_sockets:
        # These are only tried. A PBX that finds them closed can fail over, where silence would make it wait.
        with ExitStack() as trial:
            SipSockets(sip, options.sip, trial)
    return node


async def load_kernels(options: NodeOptions) -> None:
    """Load or compile all that such a node needs, while the event loop goes on."""
    started, before = time.perf_counter(), progress.compiled
    progress.expected = expected_kernels(options)
    await _off_the_loop(warm_up, options)
    if progress.compiled > before:
        seconds = time.perf_counter() - started
        compiler_log.info("Compiled %d kernels in %.0f s.", progress.compiled, seconds)


def start_up_state() -> str:
    """What a node that does not run yet is doing, in words."""
    if progress.has_begun:
        return f"{STARTING}: it is compiling kernels for this CPU ({progress})"
    return STARTING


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
