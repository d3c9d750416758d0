"""The routes. Health, metrics and the page itself are open; everything under /api is guarded."""

import asyncio
import dataclasses
import itertools
import json
import logging
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import generate_latest

from vadmux.console.guard import Guard, WebSettings
from vadmux.console.metrics import make_registry
from vadmux.console.problems import STOPPED_CLOCK_S
from vadmux.console.tab import Tab
from vadmux.console.view import View, of_the_terminal
from vadmux.errors import VadmuxError
from vadmux.node.health import Health
from vadmux.node.relay import Relay
from vadmux.node.relays.base import CHANGEABLE_FAULTS
from vadmux.node.services.transfers import MAX_FILE_BYTES
from vadmux.transport.address import Address, address_of, listen

if TYPE_CHECKING:
    from vadmux.node.node import Node
    from vadmux.node.stats import NodeStats

log = logging.getLogger(__name__)

MAX_TABS = 8
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_WHILE_STARTING = _HEADERS | {"Retry-After": "2"}
_LONGEST_WAIT_FOR_START_S = 120
_METRICS_TYPE = {"Content-Type": "text/plain; version=0.0.4; charset=utf-8"}
# However many scrape at once, the clock waits for one rendering.
_METRICS_FRESH_S = 0.05
_UPDATE_S = 0.05
_UPDATES_PER_STATUS = 5
_SOCKET_BUFFER_BYTES = 1 << 14


class Console:
    """The web application of the console: its page, its API, its health checks and its metrics.

    Until it is given something to `show`, it is healthy but not ready, and `start_up_state` says why.
    Requests for the metrics and the API wait meanwhile, so a client may use them as soon as /healthz answers.
    """

    def __init__(self, settings: WebSettings, bound: Address, start_up_state: Callable[[], str]) -> None:
        self.guard = Guard(settings, bound)
        self.tabs: set[Tab] = set()
        self._stun = settings.stun
        self._start_up_state: Callable[[], str] | None = start_up_state
        self._waiting_is_over = asyncio.Event()
        self._view = View([], None)
        self._supervisors: list[Health] = []
        self._rendered = (0.0, b"")
        self._files = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _TYPES}
        self._updating: asyncio.Task[None] | None = None
        generated = self.guard.token and not settings.token
        self.url = f"http://{bound.reachable()}/" + (f"#token={self.guard.token}" if generated else "")

    def show(self, nodes: list["Node"], relay: Relay | None = None) -> None:
        """The start is over: serve these nodes and this line from now on."""
        self._view, self._start_up_state = View(nodes, relay), None
        self._registry = make_registry(self._view)
        self._supervisors = [each.health for each in (*nodes, relay) if each]
        self._waiting_is_over.set()
        log.info("console at %s", self.url)

    def application(self, has_nodes: bool, has_relay: bool) -> web.Application:
        app = web.Application(middlewares=[self._check], client_max_size=MAX_FILE_BYTES + 1)
        app.on_shutdown.append(self._dismiss_clients)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/readyz", self._readiness)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/api/status", self._status)
        app.router.add_get("/api/socket", self._open_tab)
        if has_nodes:
            app.router.add_post("/api/send", self._send)
            app.router.add_post("/api/load", self._change_load)
            app.router.add_post("/api/drain", self._drain)
            app.router.add_post(r"/api/calls/{id:\d{1,15}}/end", self._end_call)
            app.router.add_post(r"/api/{list:sent|received}/{number:\d{1,9}}/cancel", self._cancel)
            app.router.add_get(r"/api/received/{number:\d{1,9}}", self._download)
        if has_relay:
            app.router.add_post("/api/line", self._change_line)
        app.router.add_get("/{name:[a-z.]*}", self._page)
        return app

    @web.middleware
    async def _check(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path.startswith("/api/") and (refusal := self._refusal(request)) is not None:
            raise refusal
        if self._start_up_state and request.path.startswith(("/api/", "/readyz", "/metrics")):
            await self._wait_for_start(request)
        try:
            response = await handler(request)
        except VadmuxError as error:
            raise web.HTTPBadRequest(text=str(error)) from error
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    async def _wait_for_start(self, request: web.Request) -> None:
        """Return once the node runs, or answer 503. The page asks not to wait, as in RFC 7240."""
        if request.path != "/readyz" and request.headers.get("Prefer") != "wait=0":
            with suppress(TimeoutError):
                await asyncio.wait_for(self._waiting_is_over.wait(), _LONGEST_WAIT_FOR_START_S)
        if self._start_up_state:
            raise web.HTTPServiceUnavailable(text=f"{self._start_up_state()}\n", headers=_WHILE_STARTING)
        if not request.transport:  # the client has given up, and takes it that nothing was done
            raise web.HTTPRequestTimeout

    def _refusal(self, request: web.Request) -> web.HTTPException | None:
        """The guard's answer to a request that it does not admit."""
        if why := self.guard.foreign(request.headers.get("Host", ""), request.headers.get("Origin")):
            return web.HTTPForbidden(text=why)
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not self.guard.admits(request.query.get("token", bearer)):
            return web.HTTPUnauthorized(text="this node needs its token")
        return None

    async def _page(self, request: web.Request) -> web.Response:
        name = request.match_info["name"] or "index.html"
        if name not in self._files:
            raise web.HTTPNotFound
        return web.Response(body=self._files[name], content_type=_TYPES[Path(name).suffix], charset="utf-8")

    async def _health(self, request: web.Request) -> web.Response:
        nodes, is_admitted = self._healthy_nodes(request), self._refusal(request) is None
        stopped = (report for node in nodes if is_admitted for report in node.health.stopped)
        return web.Response(text="\n".join(["ok", *stopped, ""]))

    def _healthy_nodes(self, request: web.Request) -> list["NodeStats"]:
        """The nodes' stats. If any part of them is failing, the answer is 503, with a line for each.

        A cause may name files, hosts or users, so it is given only to those whom the guard admits.
        """
        is_admitted = self._refusal(request) is None
        nodes = [node.stats() for node in self._view.nodes]
        faults = [
            f"{part}: {why if is_admitted else 'failing'}\n"
            for each in self._supervisors
            for part, why in each.failing.items()
        ]
        if any(node.clock.overdue_s > STOPPED_CLOCK_S for node in nodes):
            faults.append("the frame clock has stopped\n")
        if faults:
            raise web.HTTPServiceUnavailable(text="".join(faults))
        return nodes

    async def _drain(self, request: web.Request) -> web.Response:
        given = await _numbers(request, ["seconds"], '{"seconds": 600}') if await request.read() else {}
        for node in self._view.nodes:
            node.drain(**given)
        node = self._view.nodes[0]
        left_s = round(node.stats().health.draining_s or 0, 1)
        return web.json_response({"calls": node.calls_under_way, "seconds": left_s}, status=202)

    async def _readiness(self, request: web.Request) -> web.Response:
        nodes = self._healthy_nodes(request)
        if any(node.health.draining_s is not None for node in nodes):
            raise web.HTTPServiceUnavailable(text="the node is draining\n")
        if any(node.waiting_for for node in nodes) or (self._view.relay and self._view.relay.waiting_for):
            raise web.HTTPServiceUnavailable(text="the line is down\n")
        return web.Response(text="ready\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        if time.perf_counter() - self._rendered[0] > _METRICS_FRESH_S:
            self._rendered = (time.perf_counter(), generate_latest(self._registry))
        return web.Response(body=self._rendered[1], headers=_METRICS_TYPE)

    async def _status(self, request: web.Request) -> web.Response:
        return web.json_response(self._view.status() | {"stun": self._stun and str(self._stun)})

    async def _send(self, request: web.Request) -> web.Response:
        transfer = self._view.transfers[0].send(await request.read(), request.query.get("name"))
        return web.json_response({"number": transfer.number}, status=202)

    async def _cancel(self, request: web.Request) -> web.Response:
        sent = request.match_info["list"] == "sent"
        transfers = self._view.transfers[0 if sent else -1]
        if not transfers.cancel(
            transfers.sent if sent else transfers.received, int(request.match_info["number"])
        ):
            raise web.HTTPNotFound(text="no such transfer is under way")
        return web.json_response({"state": "cancelled"})

    async def _end_call(self, request: web.Request) -> web.Response:
        control, wanted = self._view.nodes[0].calls, int(request.match_info["id"])
        for call in control.stats().calls if control else ():
            if control and call.id == wanted:
                control.end(call)
                return web.json_response({"state": "ended"})
        raise web.HTTPNotFound(text="no such call is under way")

    async def _download(self, request: web.Request) -> web.Response:
        for transfer in self._view.transfers[-1].received:
            if transfer.number == int(request.match_info["number"]) and transfer.state == "complete":
                name = quote(transfer.shown_name or "message.txt", safe="", errors="replace")
                headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{name}"}
                return web.Response(body=bytes(transfer.content), headers=headers)
        raise web.HTTPNotFound(text="no such file has arrived, or it is no longer kept")

    async def _change_line(self, request: web.Request) -> web.Response:
        relay = self._view.relay
        assert relay
        allowed = CHANGEABLE_FAULTS
        changes = await _numbers(request, (*allowed, "line_kbps"), '{"ber": 0.001}')
        line_kbps = changes.pop("line_kbps", None)
        faults = dataclasses.replace(relay.line_settings, **changes)  # type: ignore[arg-type]
        if line_kbps is not None:
            relay.set_line_kbps(line_kbps)
        relay.line_settings = faults
        rate = {"line_kbps": relay.line_kbps} if relay.line_kbps else {}
        return web.json_response({name: getattr(faults, name) for name in allowed} | rate)

    async def _change_load(self, request: web.Request) -> web.Response:
        nodes = self._view.nodes
        nodes[0].set_load(**await _numbers(request, ("talkers", "activity", "erlangs"), '{"talkers": 30}'))
        return web.json_response(of_the_terminal(nodes[0].stats(), nodes[-1].stats()))

    async def _open_tab(self, request: web.Request) -> web.StreamResponse:
        if len(self.tabs) >= MAX_TABS:
            raise web.HTTPServiceUnavailable(text=f"{MAX_TABS} consoles are open already")
        transport = request.transport
        assert transport
        # Whatever the kernel holds for a slow tab is delay.
        transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_SNDBUF, _SOCKET_BUFFER_BYTES
        )
        transport.set_write_buffer_limits(_SOCKET_BUFFER_BYTES)
        channel = web.WebSocketResponse(
            timeout=1, heartbeat=10, compress=False, max_msg_size=1 << 16, writer_limit=_SOCKET_BUFFER_BYTES
        )
        tab = Tab(self._view, channel, transport.get_extra_info("sockname")[0], self._stun)
        self.tabs.add(tab)
        if len(self.tabs) == 1:
            self._updating = self._supervisors[0].keep_running("console", self._update_tabs)
        try:
            await channel.prepare(request)
            await tab.run()
        finally:
            self.tabs.remove(tab)
            if not self.tabs and self._updating:
                self._updating.cancel()
            if channel.prepared:
                transport.abort()  # a tab that has stopped reading would keep the socket open
        return channel

    async def _update_tabs(self) -> None:
        with ExitStack() as watching:
            frames = watching.enter_context(closing(self._view.watch_frames())) if self._view.nodes else None
            for count in itertools.count():
                status = {} if count % _UPDATES_PER_STATUS else self._view.status()
                update = json.dumps({"type": "update", **(frames.take() if frames else {}), **status})
                for tab in self.tabs:
                    tab.show(update)
                await asyncio.sleep(_UPDATE_S)

    async def _dismiss_clients(self, app: web.Application) -> None:
        self._waiting_is_over.set()
        await asyncio.gather(
            *(tab.socket.close(code=1001, drain=False) for tab in self.tabs if tab.socket.prepared)
        )


async def _numbers(request: web.Request, allowed: Sequence[str], example: str) -> dict[str, float]:
    try:
        changes = {name: float(value) for name, value in json.loads(await request.read()).items()}
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        raise VadmuxError(f"send a JSON object of numbers, such as {example}") from error
    if not changes.keys() <= set(allowed):
        raise VadmuxError(f"the settings that can be changed are {', '.join(allowed)}")
    return changes


@asynccontextmanager
async def open_console(
    settings: WebSettings, start_up_state: Callable[[], str], has_nodes: bool = True, has_relay: bool = False
) -> AsyncIterator[Console]:
    """Serve a console at once, though it has nothing to `show` yet."""
    with listen(settings.address, socket.SOCK_STREAM) as listener:
        console = Console(settings, address_of(listener), start_up_state)
        application = console.application(has_nodes, has_relay)
        runner = web.AppRunner(application, access_log=None, shutdown_timeout=1, keepalive_timeout=75)
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            yield console
        finally:
            await runner.cleanup()


@asynccontextmanager
async def serve_console(
    settings: WebSettings, nodes: list["Node"], relay: Relay | None = None
) -> AsyncIterator[Console]:
    """Serve the console of parts that are running already."""
    async with open_console(settings, lambda: "starting", bool(nodes), bool(relay)) as console:
        console.show(nodes, relay)
        yield console
