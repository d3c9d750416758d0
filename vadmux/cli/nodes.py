"""The live commands: tx, rx and link."""

import logging
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from vadmux.cli.live_figures import node_figures, relay_figures
from vadmux.cli.output import report
from vadmux.config.commands import LinkCommand, NodeCommand, RxCommand, TxCommand
from vadmux.config.effect import without_effect
from vadmux.config.environment import read_secret
from vadmux.config.node import LONGEST_RUN_S, LiveNodeOptions
from vadmux.config.option import FileName, build, values_for
from vadmux.config.sources import Given

if TYPE_CHECKING:
    from vadmux.api.live import Opening

log = logging.getLogger(__name__)

Stats = TypeVar("Stats", covariant=True)


def tx(given: Given[TxCommand]) -> int:
    """Run the dialling node."""
    from vadmux.api.live import dial
    from vadmux.transport.address import parse_address

    options = given.options
    return _run_node(dial(parse_address(options.link, "--link"), **node_keywords(options)), options)


def rx(given: Given[RxCommand]) -> int:
    """Run the answering node."""
    from vadmux.api.live import answer
    from vadmux.transport.address import parse_address

    options = given.options
    address = parse_address(options.link_listen, "--link-listen")
    return _run_node(answer(address, **node_keywords(options)), options)


def node_keywords(options: NodeCommand) -> dict[str, Any]:
    """What `dial` and `answer` take for these options. The secrets are read now."""
    from vadmux.media.files import refuse_input_as_output
    from vadmux.voice import VoiceSettings

    inputs = [options.config, options.key_file, options.token_file, options.sip_password_file]
    for path in _outputs(options):
        refuse_input_as_output(path, inputs)
    password = read_secret(options.sip_password_file, "VADMUX_SIP_PASSWORD")
    return values_for(LiveNodeOptions, options) | {
        "voice": build(VoiceSettings, options),
        "key": read_secret(options.key_file, "VADMUX_KEY"),
        "sip_password": (password or b"").decode(errors="replace"),
        "token": read_token(options.token_file),
        "holds_for_caller": False,
    }


def _outputs(options: NodeCommand) -> list[FileName]:
    return [
        path for path in (options.audio_out, options.call_log, *(path for _, path in options.save)) if path
    ]


def _run_node(opening: "Opening", options: NodeCommand) -> int:
    stats = _serve(opening, options.seconds)
    if options.as_json:
        report(node_figures(stats), as_json=True, stdout_taken="-" in _outputs(options))
    return _failure(stats.waiting_for) if stats.line.problem or not stats.came_up else 0


def link(given: Given[LinkCommand]) -> int:
    """Run the simulated line between two nodes."""
    from vadmux.console.guard import web_settings
    from vadmux.line import LineSettings
    from vadmux.node.relay import Relay, RelaySettings, open_relay
    from vadmux.transport.address import parse_address

    options = given.options
    settings = RelaySettings(
        parse_address(options.listen, "--listen"),
        parse_address(options.forward, "--forward"),
        build(LineSettings, options),
        read_secret(options.key_file, "VADMUX_KEY"),
        options.allow_no_key,
        options.bearers,
        options.encrypt,
    )
    given.warn_of_no_effect(without_effect(options, run_seconds=options.seconds or LONGEST_RUN_S))
    web = web_settings(options.http, read_token(options.token_file), options.http_names)

    @asynccontextmanager
    async def opening() -> AsyncIterator[Relay]:
        async with open_relay(settings) as relay, AsyncExitStack() as console:
            if web:
                from vadmux.console.server import serve_console

                await console.enter_async_context(serve_console(web, [], relay))
            yield relay

    stats = _serve(opening(), options.seconds)
    if options.as_json:
        report(relay_figures(stats), as_json=True)
    return 0 if stats.came_up else _failure(stats.waiting_for)


def read_token(token_file: FileName | None) -> str:
    return (read_secret(token_file, "VADMUX_TOKEN") or b"").decode(errors="replace")


class _Running(Protocol[Stats]):
    async def wait_stopped(self) -> None: ...
    def stats(self) -> Stats: ...


def _serve(opening: AbstractAsyncContextManager[_Running[Stats]], seconds: float | None) -> Stats:
    """Run a node until a signal or the time limit, and give its last stats."""
    import asyncio

    from vadmux.cli.runner import run_loop, until_first

    async def run() -> Stats:
        async with opening as node:
            limit = () if seconds is None else (asyncio.sleep(seconds),)
            await until_first(node.wait_stopped(), *limit)
            return node.stats()

    return run_loop(run())


def _failure(waiting_for: str | None) -> int:
    log.error("the line did not come up: still waiting for %s", waiting_for or "it to settle")
    return 1
