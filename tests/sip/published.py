"""Compose's SIP services with no container engine: a second namespace, and a proxy for each published port.

As with Docker, the services' loopback is not the phones', and what is published seems to come from a gateway.
"""

import os
import re
import selectors
import shlex
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import yaml

from testbed.places import ROOT
from testbed.processes import in_background, wait_for

DOCKER0, GATEWAY, CONTAINER = "172.17.0.1", "172.18.0.1", "172.18.0.2"


def start_services(bench):
    """Call it inside a namespace of the test's own."""
    holder = bench.start("namespace", ["unshare", "--net", "sleep", "infinity"]).popen.pid
    wait_for(lambda: Path(f"/proc/{holder}/ns/net").readlink() != Path("/proc/self/ns/net").readlink(), "it")
    inside = f"nsenter --net --target {holder}"
    wiring = f"""
        ip link add docker0 type veth peer name unused; ip addr add {DOCKER0}/16 dev docker0
        ip link add compose type veth peer name eth0 netns {holder}; ip addr add {GATEWAY}/16 dev compose
        for name in docker0 unused compose; do ip link set $name up; done
        {inside} sh -ec 'ip addr add {CONTAINER}/16 dev eth0; ip link set eth0 up; ip link set lo up
            ip route add default via {GATEWAY}'
    """
    subprocess.run(["sh", "-ec", wiring], check=True)
    text = re.sub(r"\$\{\w+:-(.*?)\}", r'"\1"', (ROOT / "docker-compose.yml").read_text())
    selector = bench.enter_context(selectors.DefaultSelector())
    for name, service in yaml.safe_load(text)["services"].items():
        if service.get("profiles") == ["sip"]:
            command = re.sub(r" sip-\w+:", f" {CONTAINER}:", service["command"])
            words = shlex.split(command.replace("host.docker.internal", DOCKER0))
            bench.start(
                name, [*inside.split(), sys.executable, "-m", *words], env=os.environ | service["environment"]
            )
            for first, last in re.findall(r":(\d+)(?:-(\d+))?/udp", str(service["ports"])):
                for port in range(int(first), int(last or first) + 1):
                    selector.register(bench.udp(port), selectors.EVENT_READ)
    in_background(_proxy, bench, selector)


def _proxy(bench, selector):
    """Each client of each port gets a socket of its own toward the container."""
    ways = {}
    while True:
        try:
            ready = selector.select(1)
        except (OSError, ValueError):
            return
        for key, _ in ready:
            with suppress(OSError):
                datagram, source = key.fileobj.recvfrom(2**16)
                if key.data:
                    key.data[0].sendto(datagram, key.data[1])
                    continue
                if (way := (key.fileobj, source)) not in ways:
                    ways[way] = bench.enter_context(socket.socket(type=socket.SOCK_DGRAM))
                    ways[way].connect((CONTAINER, key.fileobj.getsockname()[1]))
                    selector.register(ways[way], selectors.EVENT_READ, way)
                ways[way].send(datagram)
