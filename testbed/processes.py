"""Real nodes as processes on loopback, for tests and benchmarks."""

import itertools
import os
import random
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample
from scipy.signal import correlate

from vadmux.units import Array

HOST = "127.0.0.1"
# Below the range that the kernel hands out, and a different stretch for each test worker.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 12
_FIRST_PORT = 20000 + 1000 * _WORKER
_OFFSETS = itertools.count(random.SystemRandom().randrange(1000))
Result = TypeVar("Result")


def _is_free(port: int) -> bool:
    with suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        tcp.bind((HOST, port))
        udp.bind((HOST, port))
        return True
    return False


def free_ports(count: int) -> int:
    """The first of so many in a row. The one after them is left out, since RTCP may be sent there."""
    for _ in range(1000):
        ports = [_FIRST_PORT + next(_OFFSETS) % 1000 for _ in range(count + 1)]
        if ports[-1] == ports[0] + count and all(map(_is_free, ports)):
            return ports[0]
    raise OSError("no free port")


def free_port() -> int:
    return free_ports(1)


def play_in_time(
    packets: Iterable[tuple[float, bytes, socket.socket]], ears: Sequence[socket.socket], seconds: float
) -> list[list[tuple[float, bytes]]]:
    """Send each (time, datagram, connected socket), and give each ear's (time, datagram) meanwhile."""
    heard: dict[socket.socket, list[tuple[float, bytes]]] = {ear: [] for ear in ears}
    waiting, start = sorted(packets, key=lambda packet: -packet[0]), time.monotonic()
    while (now := time.monotonic() - start) < seconds:
        while waiting and waiting[-1][0] <= now:
            _, datagram, sock = waiting.pop()
            sock.send(datagram)
        for ear in select.select(ears, [], [], min(waiting[-1][0] if waiting else seconds, seconds) - now)[0]:
            heard[ear].append((time.monotonic() - start, ear.recv(1500)))
    return list(heard.values())


def wait_for(condition: Callable[[], Result | None], what: str, seconds: float = 90) -> Result:
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.05)
    return result


def fetch(
    port: int, path: str, body: bytes | str | None = None, headers: Mapping[str, str] | None = None
) -> tuple[int, bytes]:
    """The status and the body; status 0 if nothing answers."""
    connection = HTTPConnection(HOST, port, timeout=30)
    try:
        connection.request("GET" if body is None else "POST", path, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    except ConnectionError:
        return 0, b""
    finally:
        connection.close()


def open_tab(port: int) -> socket.socket:
    """A console that asks to listen, and then never reads."""
    tab = socket.socket()
    tab.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2048)
    tab.connect((HOST, port))
    headers = ["Upgrade: websocket", "Connection: Upgrade", "Sec-WebSocket-Version: 13", f"Host: {HOST}"]
    request = ["GET /api/socket HTTP/1.1", *headers, f"Sec-WebSocket-Key: {'A' * 22}==", "", ""]
    tab.sendall("\r\n".join(request).encode())
    assert tab.recv(12) == b"HTTP/1.1 101"
    command = b'{"type": "audio", "talk": false, "listen": true, "rate": 12000}'
    tab.sendall(bytes([0x81, 0x80 + len(command), 0, 0, 0, 0]) + command)
    return tab


def read_to_end(connection: socket.socket) -> bytes:
    connection.settimeout(90)
    return b"".join(iter(lambda: connection.recv(65536), b""))


def in_background(function: Callable[..., object], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=function, args=arguments, daemon=True)
    thread.start()
    return thread


def likeness(spoken: Array, heard: Array, piece: int = 3000) -> Array:
    """For each loud quarter second of `spoken`, its best normalised correlation anywhere in `heard`."""
    heard = heard.astype(float)
    energy = np.cumsum(np.append(0, heard**2))
    energy = energy[piece:] - energy[:-piece] + 1e-6
    pieces = spoken[: len(spoken) // piece * piece].astype(float).reshape(-1, piece)
    loud = pieces[pieces.std(axis=1) > 0.7 * spoken.std()]
    return np.array(
        [np.max(correlate(heard, each, "valid") / np.sqrt(energy * (each @ each))) for each in loud]
    )


class Process:
    """A child process, with its log in a file and, if it is a node, its HTTP port."""

    def __init__(self, command: Iterable[object], log: Path, http: int = 0, **options: Any) -> None:
        self.http, self._log = http, log
        with log.open("ab") as file:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": file, "stderr": file}
            # Which pipes it has depends on the options.
            self.popen: Any = subprocess.Popen([*map(str, command)], **streams | options)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def wait_until(self, path: str) -> Self:
        def answers() -> bool:
            assert self.popen.poll() is None, self.log
            return fetch(self.http, path)[0] == 200

        wait_for(answers, f"{path} of {self._log.stem}")
        return self

    def samples(self, name: str) -> list[Sample]:
        """From one scrape."""
        families = text_string_to_metric_families(fetch(self.http, "/metrics")[1].decode())
        samples = [
            sample for family in families for sample in family.samples if sample.name == f"vadmux_{name}"
        ]
        assert samples, f"no metric {name}"
        return samples

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have these labels."""
        return sum(sample.value for sample in self.samples(name) if labels.items() <= sample.labels.items())

    def stop(self, signal_number: int = signal.SIGTERM) -> int:
        self.popen.send_signal(signal_number)
        return self.popen.wait(30)

    def kill(self) -> None:
        self.popen.kill()
        with suppress(BrokenPipeError), self.popen:
            pass


class Bench(ExitStack):
    """A test bench, which starts processes with their logs in a folder, and kills them at the end."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.link_port, self.rx_port = free_port(), free_port()

    def start(self, name: str, command: Iterable[object], http: int = 0, **options: Any) -> Process:
        process = Process(command, self.folder / f"{name}.log", http, **options)
        self.callback(process.kill)
        return process

    def vadmux(self, name: str, *arguments: object, **options: Any) -> Process:
        http = free_port()
        command = [sys.executable, "-m", "vadmux", name, *arguments, "--http", f"{HOST}:{http}"]
        return self.start(name, command, http, **options)

    def tx(self, *arguments: object, **options: Any) -> Process:
        return self.vadmux("tx", "--link", f"{HOST}:{self.link_port}", *arguments, **options)

    def link(self, *arguments: object, **options: Any) -> Process:
        ends = ["--listen", f"{HOST}:{self.link_port}", "--forward", f"{HOST}:{self.rx_port}"]
        return self.vadmux("link", *ends, *arguments, **options)

    def rx(self, *arguments: object, **options: Any) -> Process:
        return self.vadmux("rx", "--link-listen", f"{HOST}:{self.rx_port}", *arguments, **options)

    def server(self) -> tuple[socket.socket, str]:
        server = self.enter_context(socket.create_server((HOST, 0)))
        server.settimeout(90)
        return server, f"{HOST}:{server.getsockname()[1]}"

    def udp(self, port: int = 0) -> socket.socket:
        sock = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sock.bind((HOST, port))
        return sock

    def connect(self, port: int) -> socket.socket:
        return self.enter_context(socket.create_connection((HOST, port), timeout=90))
