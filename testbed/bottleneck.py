"""A thin circuit that owes nothing to vadmux: Linux's token bucket (tbf) between two network namespaces."""

import json
import socket
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

from testbed.processes import Bench, wait_for

# The two ends of the circuit, and of an unshaped LAN by which this namespace plays the far site's phones.
NEAR, FAR, NEAR_LAN, FAR_LAN = "10.0.1.1", "10.0.1.2", "10.0.2.1", "10.0.2.2"
# The bucket must hold the longest datagram. The queue holds two seconds at 64 kbps, as a modem's does.
BURST_BYTES, _QUEUE_BYTES = 500, 16_000
_ETHERNET_BYTES = 14
_HAND_OVER = """
import socket
udp = socket.socket(type=socket.SOCK_DGRAM)
socket.send_fds(socket.socket(fileno=0), [b"."], [udp.fileno()])
"""


class Counts(NamedTuple):
    """The kernel's counters for one direction. Bytes include the IP and UDP headers."""

    bytes_carried: int
    dropped: int
    queued_bytes: int


class Bottleneck:
    """A circuit from this namespace, which must be the caller's own, to a new one.

    A command that follows the words of `far_side` runs at the far end.
    """

    def __init__(self, bench: Bench, kbps: float) -> None:
        holder = bench.start("namespace", ["unshare", "--net", "sleep", "infinity"]).popen.pid
        own = Path("/proc/self/ns/net").readlink()
        wait_for(lambda: Path(f"/proc/{holder}/ns/net").readlink() != own, "the far namespace")
        self.far_side = ["nsenter", "--net", "--target", str(holder)]
        # With one hardware address at both ends, no ARP is needed, so the circuit carries nothing else.
        for name in "circuit", "lan":
            end = f"name {name} address 02:00:00:00:00:01"
            self._run(False, f"ip link add {end} type veth peer {end} netns {holder}")
        for far, addresses in (False, (NEAR, NEAR_LAN)), (True, (FAR, FAR_LAN)):
            self._run(far, "ip link set lo up")
            for name, address in zip(("circuit", "lan"), addresses, strict=True):
                self._run(far, f"ip link set {name} arp off addrgenmode none")
                self._run(far, f"ip address add {address}/24 dev {name}")
                self._run(far, f"ip link set {name} up")
        self.set_kbps(kbps)

    def set_kbps(self, kbps: float) -> None:
        """Both directions change, and keep what they have queued."""
        bucket = f"tbf rate {round(1000 * kbps)}bit burst {BURST_BYTES} limit {_QUEUE_BYTES}"
        for far in False, True:
            self._run(
                far, f"tc qdisc replace dev circuit root handle 1: stab overhead -{_ETHERNET_BYTES} {bucket}"
            )

    def counts(self, far: bool = False) -> Counts:
        """Of what the near end sends, or the far end."""
        bucket = json.loads(self._run(far, "tc -statistics -json qdisc show dev circuit"))[0]
        return Counts(bucket["bytes"], bucket["drops"], bucket["backlog"])

    def far_socket(self, bench: Bench) -> socket.socket:
        """A UDP socket at the far end of the circuit. A process there makes it, and hands it over."""
        here, there = socket.socketpair()
        with here, there:
            subprocess.run(
                [*self.far_side, sys.executable, "-c", _HAND_OVER], stdin=there.fileno(), check=True
            )
            sock = bench.enter_context(socket.socket(fileno=socket.recv_fds(here, 1, 1)[1][0]))
        sock.bind((FAR, 0))
        return sock

    def _run(self, far: bool, command: str) -> bytes:
        return subprocess.check_output([*(self.far_side if far else []), *command.split()])
