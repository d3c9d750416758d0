"""The live commands: tx, rx and link."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from vadmux.cli.live_figures import node_figures, relay_figures
from vadmux.cli.output import report
from vadmux.config.commands import DemoCommand, LinkCommand, LiveCommand, NodeCommand, RxCommand, TxCommand
from vadmux.config.effect import without_effect
from vadmux.config.environment import read_secret
from vadmux.config.node import LONGEST_RUN_S, LiveNodeOptions
from vadmux.config.option import AddressLike, FileName, build, declared, values_for
from vadmux.config.sources import Given
from vadmux.errors import VadmuxError

if TYPE_CHECKING:
    from vadmux.api.live import Opening
    from vadmux.cli.reload import Reloaded
    from vadmux.node.node import Node
    from vadmux.node.relay import Relay
    from vadmux.transport.address import Address

log = logging.getLogger(__name__)

Stats = TypeVar("Stats", covariant=True)
Kind = TypeVar("Kind", bound=LiveCommand)
NodeKind = TypeVar("NodeKind", bound=NodeCommand)


def tx(given: Given[TxCommand]) -> int:
    """Run the dialling node."""
    from vadmux.api.live import dial
    from vadmux.node.transports import parse_link

    options = given.options
    parse_link(options.link, "--link")  # so that a refusal names the option
    return _run_node(dial(options.link, **node_keywords(options)), given)


def rx(given: Given[RxCommand]) -> int:
    """Run the answering node."""
    from vadmux.api.live import answer
    from vadmux.node.transports import parse_link

    options = given.options
    parse_link(options.link_listen, "--link-listen")  # so that a refusal names the option
    return _run_node(answer(options.link_listen, **node_keywords(options)), given)


def node_keywords(options: NodeCommand) -> dict[str, Any]:
    """What `dial` and `answer` take for these options. The secrets are read now."""
    from vadmux.media.files import refuse_input_as_output

    inputs = [options.config, options.key_file, options.token_file, options.sip_password_file]
    for path in _outputs(options):
        refuse_input_as_output(path, inputs)
    password = read_secret(options.sip_password_file, "VADMUX_SIP_PASSWORD")
    return values_for(LiveNodeOptions, options) | {
        **voice_keywords(options),
        "key": read_secret(options.key_file, "VADMUX_KEY"),
        "sip_password": (password or b"").decode(errors="replace"),
        "token": read_token(options.token_file),
        "holds_for_caller": False,
    }


def voice_keywords(options: NodeCommand | DemoCommand) -> dict[str, Any]:
    """Format 3 takes its data floor apart from `voice`, since it may be any rate."""
    from vadmux.voice import VoiceSettings

    if options.line_kbps is None:
        return {"voice": build(VoiceSettings, options)}
    return {
        "voice": build(VoiceSettings, options, data_floor_kbps=0),
        "data_floor_kbps": options.data_floor_kbps,
    }


def _outputs(options: NodeCommand) -> list[FileName]:
    return [
        path for path in (options.audio_out, options.call_log, *(path for _, path in options.save)) if path
    ]


def _run_node(opening: "Opening", given: Given[NodeKind]) -> int:
    options = given.options
    stats = _serve(opening, given, _reload_node)
    if options.as_json:
        report(node_figures(stats), as_json=True, stdout_taken="-" in _outputs(options))
    return _failure(stats.waiting_for) if stats.line.problem or not stats.came_up else 0


async def _reload_node(node: "Node", fresh: NodeCommand) -> "Reloaded":
    import asyncio

    from vadmux.api.reconfigure import changeable, reconfigure
    from vadmux.cli.reload import Reloaded

    keywords = await asyncio.to_thread(node_keywords, fresh)
    keywords = {name: option.default for name, option in declared(LiveNodeOptions).items()} | keywords
    # A file with no rate asks for another format, and that takes a restart.
    names = [name for name in changeable(node) if name != "line_kbps" or fresh.line_kbps]
    changed = await reconfigure(node, {name: keywords[name] for name in names})
    secret = ["sip_password_file"] * ("sip_password" in names)
    changed = [f"{name}_file" if name == "sip_password" else name for name in changed]
    return Reloaded([*names, *secret], changed)


async def _reload_link(relay: "Relay", fresh: LinkCommand) -> "Reloaded":
    from vadmux.cli.reload import Reloaded
    from vadmux.line import LineSettings
    from vadmux.node.relays.base import CHANGEABLE_FAULTS

    names = list(CHANGEABLE_FAULTS)
    old, asked = relay.line_settings, build(LineSettings, fresh)
    faults = {name: getattr(asked, name) for name in names if getattr(asked, name) != getattr(old, name)}
    new, changed = replace(old, **faults), list(faults)
    if relay.line_kbps and fresh.line_kbps:
        names.append("line_kbps")
        changed += ["line_kbps"] * (fresh.line_kbps != relay.line_kbps)
        relay.set_line_kbps(fresh.line_kbps)
    relay.line_settings = new
    return Reloaded(names, changed)


def link(given: Given[LinkCommand]) -> int:
    """Run the simulated line between two nodes."""
    from vadmux.console.guard import web_settings
    from vadmux.line import LineSettings
    from vadmux.node.relay import RelaySettings, open_relay

    options = given.options
    settings = RelaySettings(
        _end_of_line(options.listen, "--listen", options.baud),
        _end_of_line(options.forward, "--forward", options.baud),
        build(LineSettings, options),
        read_secret(options.key_file, "VADMUX_KEY"),
        options.allow_no_key,
        options.bearers,
        options.encrypt,
        options.line_kbps,
        options.return_kbps,
        options.rate_changes,
        options.baud,
        options.clock_ppm,
        options.mtu,
    )
    given.warn_of_no_effect(without_effect(options, run_seconds=options.seconds or LONGEST_RUN_S))
    web = web_settings(options.http, read_token(options.token_file), options.http_names)

    @asynccontextmanager
    async def opening() -> AsyncIterator["Relay"]:
        async with open_relay(settings) as relay, AsyncExitStack() as console:
            if web:
                from vadmux.console.server import serve_console

                await console.enter_async_context(serve_console(web, [], relay))
            yield relay

    stats = _serve(opening(), given, _reload_link)
    if options.as_json:
        report(relay_figures(stats), as_json=True)
    return _failure(stats.waiting_for) if stats.waiting_for and not stats.came_up else 0


def _end_of_line(given: AddressLike, flag: str, baud: int | None) -> "Address":
    from vadmux.transport.address import Address, parse_address

    scheme, _, path = str(given).partition(":")
    is_pty = scheme == "pty" and path and not path.isdecimal()
    if is_pty and not baud:
        raise VadmuxError(f"{flag} {given} needs --baud")
    if baud and not (is_pty and path.isprintable()):
        raise VadmuxError(f"with --baud, {flag} takes pty:PATH, not {given!r}")
    return Address(path, 0) if baud else parse_address(given, flag)


def read_token(token_file: FileName | None) -> str:
    return (read_secret(token_file, "VADMUX_TOKEN") or b"").decode(errors="replace")


class _Running(Protocol[Stats]):
    async def wait_stopped(self) -> None: ...
    def stats(self) -> Stats: ...


def _serve(
    opening: AbstractAsyncContextManager[_Running[Stats]],
    given: Given[Kind],
    reload: Callable[[Any, Kind], Awaitable["Reloaded"]],
) -> Stats:
    """Run a node until a signal or the time limit, and give its last stats."""
    import asyncio

    from vadmux.cli.reload import Reloader
    from vadmux.cli.runner import run_loop, until_first

    seconds, reloader = given.options.seconds, Reloader(given)

    async def run() -> Stats:
        async with opening as node:
            limit = () if seconds is None else (asyncio.sleep(seconds),)
            await until_first(node.wait_stopped(), reloader.run(partial(reload, node)), *limit)
            return node.stats()

    return run_loop(run(), reloader.ask if given.options.config else None)


def _failure(waiting_for: str | None) -> int:
    log.error("the line did not come up: still waiting for %s", waiting_for or "it to settle")
    return 1
