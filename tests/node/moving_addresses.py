"""Run by test_sockets.py inside network and mount namespaces of its own, where it may change addresses."""

import asyncio
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

from vadmux.cli.runner import run_loop
from vadmux.link.session import Session
from vadmux.node.services.tunnel import Tunnel
from vadmux.transport import udp_socket as udp
from vadmux.transport.address import address_of, listen, parse_address
from vadmux.transport.udp import UdpTransport


def ip(*commands):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


def name_rx(host):
    Path(host).write_text(f"{host} rx\n")
    subprocess.run(["mount", "--bind", host, "/etc/hosts"], check=True)


class Pair:
    def __init__(self, address):
        self.rx, self.tx = (
            UdpTransport(parse_address(address, "link"), Session(dialler, b"key"), 1, False)
            for dialler in (False, True)
        )
        self.following = [asyncio.create_task(end.run()) for end in (self.rx, self.tx)]

    async def carry(self, word):
        """Until it has gone both ways."""
        deaf = {self.rx, self.tx}
        async with asyncio.timeout(30):
            while deaf:
                for end in self.rx, self.tx:
                    end.send(SimpleNamespace(line=word), time.perf_counter())
                    if word in [each.data for each in end.receive(time.perf_counter())]:
                        deaf.discard(end)
                await asyncio.sleep(0.01)


async def dialler_moves():
    route = "route replace local 10.0.0.1 dev lo table local src"
    ip("address add 10.0.0.1/32 dev lo", "address add 10.0.1.1/32 dev lo", f"{route} 10.0.1.1")
    await (pair := Pair("10.0.0.1:5000")).carry(b"before")
    assert pair.rx.session.call.peer[0] == "10.0.1.1" and pair.tx.session.counters.unsent == 0
    ip("address add 10.0.1.2/32 dev lo", f"{route} 10.0.1.2", "address delete 10.0.1.1/32 dev lo")
    await pair.carry(b"after")
    assert pair.rx.session.call.peer[0] == "10.0.1.2" and pair.tx.session.counters.unsent > 0


async def answerer_moves():
    name_rx("10.0.2.1")
    ip("address add 10.0.2.1/32 dev lo")
    await (pair := Pair("rx:5001")).carry(b"before")
    ip("address add 10.0.2.2/32 dev lo", "address delete 10.0.2.1/32 dev lo")
    name_rx("10.0.2.2")
    await pair.carry(b"after")
    assert str(pair.rx.socket.address) == "10.0.2.2:5001"


async def link_local():
    ip("address add fe80::1/64 dev lo nodad")
    await (pair := Pair("[fe80::1%lo]:5002")).carry(b"scoped")
    assert str(pair.rx.socket.address) == "[fe80::1%lo]:5002"
    assert address_of(pair.tx.socket.destination[0]).host == "fe80::1%lo"
    with (
        listen(pair.rx.socket.address, socket.SOCK_STREAM) as server,
        await Tunnel._dial(SimpleNamespace(prepare=lambda sock: None), address_of(server)) as client,
    ):
        assert client.getpeername() == server.getsockname()


if __name__ == "__main__":
    udp._RESOLVE_EVERY_S = 0.05
    ip("link set lo up")
    run_loop(globals()[sys.argv[1]]())
