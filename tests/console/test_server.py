"""The HTTP side, on nodes that run in the test's own event loop."""

import asyncio
import re
from contextlib import AsyncExitStack, ExitStack, suppress

import aiohttp
import psutil
import pytest
import uvloop
from aiortc import AudioStreamTrack, RTCConfiguration, RTCPeerConnection, RTCSessionDescription
from prometheus_client import generate_latest

from testbed.places import ROOT
from testbed.processes import HOST, open_tab
from vadmux import answer, dial
from vadmux.console.guard import Guard, WebSettings
from vadmux.console.metrics import make_registry
from vadmux.console.server import MAX_TABS, serve_console
from vadmux.console.tab import QUEUED_MESSAGES
from vadmux.console.view import View
from vadmux.console.webrtc import gather_only
from vadmux.line import LineSettings
from vadmux.node.relay import RelaySettings, open_relay
from vadmux.transport.address import Address

ANY = Address(HOST, 0)
LISTEN = {"type": "audio", "talk": False, "listen": True, "rate": 12000}


class Site(AsyncExitStack):
    async def start(self, token):
        enter = self.enter_async_context
        self.rx = await enter(answer(ANY))
        self.relay = await enter(open_relay(RelaySettings(ANY, self.rx.address, LineSettings())))
        self.tx = await enter(dial(self.relay.address))
        self.console = await enter(serve_console(WebSettings(ANY, token), [self.tx, self.rx], self.relay))
        self.http = await enter(aiohttp.ClientSession(self.console.url))
        await asyncio.gather(self.tx.wait_ready(), self.rx.wait_ready())

    async def ask(self, path, body=None, **headers):
        async with self.http.request(
            "GET" if body is None else "POST", path, data=body, headers=headers
        ) as reply:
            return reply.status, await reply.text()


async def until(condition):
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.01)


async def next_reply(tab):
    async for message in tab:
        if message.type is aiohttp.WSMsgType.TEXT and message.json()["type"] != "update":
            return message.json()
    return None


def run(scenario, token=None):
    async def within_time():
        async with asyncio.timeout(120), Site() as site:
            await site.start(token)
            await scenario(site)

    uvloop.run(within_time())


def test_the_api_checks_token_origin_and_host():
    async def scenario(site):
        token = {"Authorization": "Bearer sesame"}
        for path, body in (
            ("/api/line", '{"ber": 0.25}'),
            ("/api/send", "hi"),
            ("/api/calls/1/end", ""),
            ("/api/socket", None),
            ("/api/received/1", None),
        ):
            assert (await site.ask(path, body))[0] == (await site.ask(f"{path}?token=é", body))[0] == 401
            for foreign in (
                {"Origin": "http://other.example"},
                {"Origin": "null"},
                {"Host": "other.example"},
            ):
                assert (await site.ask(path, body, **token, **foreign))[0] == 403
        assert (site.relay.line_settings.ber, site.tx.stats().line.data_queued_bytes) == (0, 0)
        assert '"sent": []' in (await site.ask("/api/status", **token))[1]
        assert (await site.ask("/api/line", '{"ber": 1e-5}', Origin=site.console.url[:-1], **token))[0] == 200
        assert site.relay.line_settings.ber == 1e-5
        for path in ("/", "/console.js", "/healthz", "/readyz", "/metrics"):
            assert (await site.ask(path, Host="tx:8001"))[0] == 200

    run(scenario, token="sesame")


def test_off_loopback_a_token_is_generated_and_names_must_be_listed():
    everywhere = Address("0.0.0.0", 80)
    guard = Guard(WebSettings(everywhere, host_names=("Node.example",)), everywhere)
    assert not guard.admits("")
    assert guard.admits(guard.token)
    assert guard.token != Guard(WebSettings(everywhere), everywhere).token
    hosts = ["localhost:80", "192.0.2.1", "[::1]:80", "node.example", "other.example", "[", ""]
    assert [guard.foreign(host, None) is None for host in hosts] == [True] * 4 + [False] * 3
    assert guard.foreign("localhost:80", "http://localhost:81")
    assert Guard(WebSettings(ANY), ANY).admits("")


def test_bad_requests_get_their_cause():
    async def scenario(site):
        for body in (
            "",
            "[]",
            '{"ber": "x"}',
            '{"ber": NaN}',
            '{"ber": 2}',
            '{"seed": 1}',
            '{"delay_ms": null}',
        ):
            assert (await site.ask("/api/line", body))[0] == 400
        assert site.relay.line_settings == LineSettings()
        assert await site.ask("/api/send", "x" * 2001) == (400, "a message has at most 2,000 bytes")
        assert (await site.ask("/api/send?name=big", "x" * 1_000_002))[0] == 413
        assert (await site.ask("/api/received/7"))[0] == (await site.ask("/missing.js"))[0] == 404
        async with site.http.ws_connect("/api/socket") as tab:
            offers = [f'{{"type": "offer", "sdp": "{sdp}"}}' for sdp in ("", "m=audio")]
            for message in ("{", "7", '{"type": "x"}', '{"type": "audio", "rate": 1}', *offers, b"odd"):
                await (tab.send_str if isinstance(message, str) else tab.send_bytes)(message)
                assert (await next_reply(tab))["type"] == "error"

    run(scenario)


@pytest.fixture(scope="module")
def metrics():
    """What is served for a call with its link, for bearers, and for format 3 with its link."""

    async def scenario(site):
        enter = site.enter_async_context
        bearers = await enter(answer(ANY, talkers=2, bearers=1))
        shared = await enter(answer(ANY, talkers=2, line_kbps=64))
        circuit = await enter(open_relay(RelaySettings(ANY, shared.address, LineSettings(), line_kbps=48)))
        texts["call"] = (await site.ask("/metrics"))[1]
        for name, view in ("bearers", View([bearers], None)), ("format 3", View([shared], circuit)):
            texts[name] = generate_latest(make_registry(view)).decode()

    texts = {}
    run(scenario)
    return texts


def test_the_manual_lists_exactly_the_metrics_that_are_served(metrics):
    rows = [
        line
        for line in (ROOT / "docs/reference/metrics.md").read_text().splitlines()
        if line.startswith("| `vadmux_")
    ]
    served = set(re.findall(r"# TYPE vadmux_(\w+)", "".join(metrics.values())))
    assert served == set(re.findall(r"`vadmux_(\w+)`", " ".join(rows)))


def test_the_dashboards_and_alerts_ask_only_for_metrics_that_are_served(metrics):
    files = [*(ROOT / "deploy/grafana/dashboards").glob("*.json"), ROOT / "deploy/prometheus/alerts.yml"]
    asked = set(re.findall(r"vadmux_\w+", "".join(file.read_text() for file in files)))
    assert asked <= set(re.findall(r"vadmux_\w+", "".join(metrics.values())))


def test_format_3_has_metrics_of_its_line_and_none_of_bearers(metrics):
    assert 'vadmux_wire_ceiling_bits_per_second{node="rx"} 64000.0' in metrics["format 3"]
    assert 'vadmux_line_bits_per_second{node="link"} 48000.0' in metrics["format 3"]
    assert "bearers" not in metrics["format 3"] and "vadmux_trunk_bearers 1.0" in metrics["bearers"]


def test_one_tab_talks_at_a_time():
    async def scenario(site):
        async with (
            site.http.ws_connect("/api/socket") as first,
            site.http.ws_connect("/api/socket") as second,
        ):
            await first.send_json(LISTEN | {"talk": True})
            await until(lambda: site.tx.switch.talking)
            await second.send_json(LISTEN | {"talk": True})
            assert await next_reply(second) == {"type": "busy"}
        await until(lambda: not site.tx.switch.talking)

    run(scenario)


def test_tabs_that_never_read_hold_up_neither_the_clock_nor_their_sockets():
    async def scenario(site):
        port = int(site.console.url.split(":")[2][:-1])
        with pytest.raises(aiohttp.WSServerHandshakeError), ExitStack() as tabs:
            for _ in range(MAX_TABS):
                tabs.enter_context(await asyncio.to_thread(open_tab, port))
            await until(lambda: all(tab.backlog == QUEUED_MESSAGES for tab in site.console.tabs))
            seconds = site.tx.stats().line.seconds
            await until(lambda: site.tx.stats().line.seconds > seconds + 0.5)
            assert {tab.backlog for tab in site.console.tabs} == {QUEUED_MESSAGES}
            await site.http.ws_connect("/api/socket")
        await until(lambda: not site.console.tabs)

    run(scenario)


def test_twenty_webrtc_calls_leave_no_task_or_socket():
    async def call(site, connects):
        peer = RTCPeerConnection(RTCConfiguration(iceServers=[]))
        peer.addTrack(AudioStreamTrack())
        gather_only(peer, HOST)
        await peer.setLocalDescription(await peer.createOffer())
        async with site.http.ws_connect("/api/socket") as tab:
            await tab.send_json(LISTEN | {"talk": True})
            await tab.send_json({"type": "offer", "sdp": peer.localDescription.sdp})
            reply = await next_reply(tab)
            assert re.findall(r"a=candidate:\S+ 1 udp \d+ (\S+)", reply["sdp"]) == [HOST]
            if connects:
                await peer.setRemoteDescription(RTCSessionDescription(**reply))
                frames = [await peer.getReceivers()[0].track.recv() for _ in range(4)]
                assert frames[3].pts - frames[2].pts == frames[3].samples == 960
        await until(lambda: not site.console.tabs)
        await peer.close()

    async def scenario(site):
        def held():
            return (
                len(asyncio.all_tasks()),
                len(psutil.Process().net_connections()),
                len(site.rx.switch.legs_of()),
            )

        before = held()
        for index in range(20):
            await call(site, connects=index % 4)
        with suppress(TimeoutError):
            async with asyncio.timeout(5):
                await until(lambda: held() == before)
        assert held() == before

    run(scenario)
