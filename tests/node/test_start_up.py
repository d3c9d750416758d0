"""While its kernels are compiled, a node is healthy, says why it is not ready, and can be stopped."""

import asyncio
import json
import os
import re
import signal
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, asynccontextmanager

import aiohttp
import pytest
from numba.core.dispatcher import Dispatcher
from playwright.sync_api import expect

import vadmux
import vadmux.node.rtp.ports
from testbed.processes import HOST, fetch, free_port, free_ports, wait_for
from tests.console.chromium import TIMEOUT_MS, chromium
from vadmux.api import live
from vadmux.cli.demo_run import DemoSettings, run_demo
from vadmux.console.guard import web_settings
from vadmux.media.sample import SAMPLE_CALL
from vadmux.node import probe
from vadmux.node.kernels import expected_kernels
from vadmux.node.settings import NodeSettings

STARTING = "the node is starting"


class HeldWarmUp:
    """Takes the place of the warm-up, and does not end until it is let go."""

    def __init__(self):
        self.begun, self.may_end = threading.Event(), threading.Event()

    def __call__(self, settings):
        self.begun.set()
        self.may_end.wait()


@pytest.fixture
def held(monkeypatch):
    monkeypatch.setattr(live, "warm_up", warm_up := HeldWarmUp())
    yield warm_up
    warm_up.may_end.set()


async def run_node(opening):
    async with opening as node:
        await node.wait_stopped()


def start(command, http, folder):
    if command != "demo":
        return run_node(getattr(vadmux, command)(free_port(), http=http))
    options, output = {"talkers": 2, "bearers": 1}, str(folder / "heard.wav")
    settings = DemoSettings(options, {}, None, output, 600, vadmux.LineSettings(), web_settings(http, None))
    return run_demo(settings, print)


@asynccontextmanager
async def while_held(held, work):
    task = asyncio.create_task(work)
    try:
        while not (held.begun.is_set() or task.done()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        assert not task.done(), task.exception()
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])


async def request_of(port, path, method="GET", **options):
    async with aiohttp.request(method, f"http://{HOST}:{port}{path}", **options) as reply:
        return reply.status, await reply.text()


@pytest.mark.parametrize("command", ["dial", "answer", "demo"])
def test_a_starting_node_is_healthy_but_not_ready(held, command, tmp_path):
    port = free_port()

    def ask(path, method="GET"):
        return request_of(port, path, method, headers={"Prefer": "wait=0"})

    async def scenario():
        async with while_held(held, start(command, port, tmp_path)):
            assert await ask("/healthz") == (200, "ok\n")
            assert [(await ask(path))[0] for path in ("/", "/console.js")] == [200, 200]
            for request in ("/readyz",), ("/metrics",), ("/api/status",), ("/api/drain", "POST"):
                status, why = await ask(*request)
                assert status == 503 and why.startswith(STARTING)
            held.may_end.set()
            while (await ask("/metrics"))[0] != 200:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            assert STARTING not in (await ask("/readyz"))[1]
            assert json.loads((await ask("/api/status"))[1])["call"]

    asyncio.run(scenario())


def test_a_program_that_waits_only_for_health_can_use_the_node(held):
    """In 0.4.0, /healthz answered only once the node ran."""
    port = free_ports(2)

    async def scenario():
        async with while_held(held, run_node(vadmux.answer(free_port(), http=port, data_listen=port + 1))):
            socket.create_connection((HOST, port + 1)).close()
            asked = asyncio.gather(
                request_of(port, "/metrics"),
                request_of(port, "/api/status"),
                request_of(port, "/api/send", "POST", data=b"hello"),
            )
            with pytest.raises(TimeoutError):  # a request whose client has left is not carried out later
                await request_of(port, "/api/drain", "POST", timeout=aiohttp.ClientTimeout(0.1))
            for _ in range(3):
                assert (await request_of(port, "/healthz"))[0] == 200
            held.may_end.set()
            assert [status for status, _ in await asked] == [200, 200, 202]
            assert await request_of(port, "/readyz") == (503, "the line is down\n")

    asyncio.run(scenario())


def test_the_containers_health_check_passes_only_once_the_node_runs(held, monkeypatch):
    """Until then Docker says "starting", and what depends on the node waits."""
    monkeypatch.setenv("VADMUX_HTTP", str(port := free_port()))

    def verdict():
        with pytest.raises(SystemExit) as exit:
            probe.main()
        return exit.value.code

    async def scenario():
        async with while_held(held, start("answer", port, None)):
            assert str(await asyncio.to_thread(verdict)).startswith(STARTING)
            held.may_end.set()
            while (await request_of(port, "/metrics"))[0] != 200:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            assert not await asyncio.to_thread(verdict)

    asyncio.run(scenario())


def test_a_start_that_is_cancelled_gives_its_ports_back(held):
    port = free_ports(2)

    async def scenario():
        async with while_held(held, run_node(vadmux.answer(port, http=port, data_listen=port + 1))):
            pass

    asyncio.run(scenario())
    for each in port, port + 1:
        socket.create_server((HOST, each)).close()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("rx --link-listen {taken}", "cannot listen"),
        ("rx --link-listen {link} --http {taken}", "cannot listen"),
        ("rx --link-listen {link} --data-listen {taken}", "cannot listen"),
        ("rx --link-listen {link} --sip-listen {taken} --rtp-listen {free} --sip-peer 9", "cannot listen"),
        ("rx --link-listen {link} --audio-out {folder}/no/heard.wav", "No such file"),
        ("rx --link-listen {link} --audio-out {folder}", "Is a directory"),
        (
            "rx --link-listen {link} --talkers 2 --bearers 1 --erlangs 1 --call-log {folder}",
            "Is a dir",
        ),
        ("demo --http {taken} -o {folder}/heard.wav", "cannot listen"),
        ("demo -o {folder}", "Is a directory"),
        ("demo --talkers 4 --bearers 2 --speech {folder} -o {folder}/heard.wav", "{folder}"),
    ],
)
def test_what_can_be_refused_is_refused_before_the_compile(cli, held, tmp_path, arguments, cause):
    held.may_end.set()
    names = {"link": free_port(), "taken": free_port(), "free": free_ports(2), "folder": tmp_path}
    with socket.create_server((HOST, names["taken"])), socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.bind((HOST, names["taken"]))
        status, _, error = cli(*arguments.format(**names).split(), "--seconds", 1)
    assert status == 2 and cause.format(**names) in error
    assert not held.begun.is_set()


@pytest.mark.parametrize(
    "options",
    [
        {"voice": vadmux.VoiceSettings(fec=True), "audio": SAMPLE_CALL},
        {"talkers": 2, "bearers": 1, "rtp_out": 9},
        {"talkers": 2, "line_kbps": 64},
    ],
)
def test_no_kernel_runs_before_the_warm_up(options, monkeypatch):
    """It would be compiled on the event loop, which could then answer nothing."""
    kernels = []
    for module in [each for name, each in sys.modules.items() if name.startswith("vadmux.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, Dispatcher):
                monkeypatch.setattr(module, name, lambda *_, name=name: kernels.append(name))

    async def scenario():
        with ExitStack() as cleanup:
            await live.prepare_node(0, False, live.NodeOptions(**options), cleanup)

    asyncio.run(scenario())
    assert kernels == []


def cold(bench):
    return os.environ | {"NUMBA_CACHE_DIR": str(bench.folder / "kernels")}


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_real_compile_cleanly(bench, number):
    node = bench.rx("--audio-out", bench.folder / "heard.wav", env=cold(bench))
    wait_for(lambda: "Compiling kernels:" in node.log, "progress")
    assert node.stop(number) == 130
    assert all("Compiling kernels" in line for line in node.log.splitlines()), node.log
    assert not (bench.folder / "heard.wav").exists()


@pytest.mark.slow
def test_a_cold_start_tells_its_progress_and_a_warm_one_is_silent(bench):
    node = bench.rx("--log-json", env=cold(bench))
    wait_for(lambda: re.search(r"\d+ of about \d+ done", fetch(node.http, "/readyz")[1].decode()), "a count")
    node.wait_until("/metrics").stop()
    said = [json.loads(line)["message"] for line in node.log.splitlines()]
    first, *reports, last = (each for each in said if each.startswith("Compil"))
    assert first.startswith("Compiling kernels for this CPU") and last.startswith("Compiled ")
    compiled = int(last.split()[1])
    assert compiled == len(list((bench.folder / "kernels").rglob("*.nbc")))
    total = expected_kernels(NodeSettings())
    assert reports == [
        f"Compiling kernels: {done} of about {total} done." for done in range(5, compiled + 1, 5)
    ]

    warm = bench.tx(env=cold(bench))
    warm.wait_until("/metrics").stop()
    assert "Compil" not in warm.log


@pytest.mark.slow
def test_a_command_that_keeps_no_log_tells_its_progress_too(bench):
    command = [sys.executable, "-m", "vadmux", "trunk", "--talkers", "4", "--bearers", "2", "--seconds", "1"]
    done = subprocess.run([*command, "--json"], env=cold(bench), capture_output=True, text=True, check=True)
    assert json.loads(done.stdout) and "Compiling kernels: 5 done" in done.stderr


@pytest.mark.slow
def test_the_page_says_that_the_node_is_starting_and_then_comes_alive(bench):
    held_until_told = (
        "import sys; from vadmux.api import live; from vadmux.cli.main import main; usual = live.warm_up;"
        "live.warm_up = lambda settings: (sys.stdin.readline(), usual(settings)); main()"
    )
    command = [sys.executable, "-c", held_until_told, "rx", "--link-listen", bench.rx_port]
    node = bench.start("rx", [*command, "--http", port := free_port()], port, stdin=subprocess.PIPE)
    node.wait_until("/healthz")
    with chromium() as browser:
        page = browser.new_page()
        page.goto(f"http://{HOST}:{port}/")
        expect(page.locator("#sync")).to_have_text("Starting", timeout=TIMEOUT_MS)
        expect(page.locator("#problem")).to_contain_text("The node is starting.")
        node.popen.stdin.close()
        node.wait_until("/metrics")
        expect(page.locator("#sync")).to_have_text("No sync", timeout=TIMEOUT_MS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"talkers": 24, "bearers": 12, "rtp_listen": 1}, {"talkers": 24, "line_kbps": 768}]
)
def test_the_total_in_a_report_of_progress_is_near_the_truth(options):
    program = (
        "from vadmux.node.kernels import *; from vadmux.compiler.progress import progress;"
        f"warm_up(NodeSettings(**{options})); print(progress.compiled + progress.loaded)"
    )
    needed = int(subprocess.check_output([sys.executable, "-c", program]))
    assert needed == pytest.approx(expected_kernels(NodeSettings(**options)), abs=3)
