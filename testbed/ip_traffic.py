"""IP packets for the data channel, and seeded runs of them over faulty circuits.

python -m testbed.ip_traffic [RUNS]
"""

import struct
import sys
from collections import Counter
from random import Random
from typing import NamedTuple

from testbed.packet_pair import PacketPair
from vadmux.config.texts import Outage
from vadmux.data.datalink import DataLink
from vadmux.data.ip.channel import DatagramChannel
from vadmux.data.ip.headers import read_headers
from vadmux.line import LineSettings
from vadmux.packet_trunk.link.medium import TRANSPORTS, Medium
from vadmux.packet_trunk.plan import PacketPlan

TCP, UDP = 6, 17
_RUN_TICKS, _QUIET_TICKS = 300, 60


def checksum(data: bytes) -> int:
    """The Internet checksum. It is 0 over a header that holds a right one."""
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def ip_packet(
    protocol: int, payload: bytes, version: int = 4, identification: int = 0, ecn: int = 0
) -> bytes:
    """A packet between two addresses of the ranges that are kept for documentation."""
    if version == 6:
        addresses = b"".join(bytes.fromhex("20010db8") + host.to_bytes(12) for host in (1, 2))
        return struct.pack(">IHBB", 6 << 28 | ecn << 20, len(payload), protocol, 64) + addresses + payload
    start = struct.pack(
        ">BBHHHBB", 0x45, ecn, 20 + len(payload), identification % 65536, 0x4000, 64, protocol
    )
    addresses = bytes([192, 0, 2, 1, 192, 0, 2, 2])
    return start + checksum(start + addresses).to_bytes(2) + addresses + payload


def udp_packet(port: int, data: bytes, version: int = 4, ecn: int = 0) -> bytes:
    header = struct.pack(">HHHH", port, 53, 8 + len(data), checksum(data))
    return ip_packet(UDP, header + data, version, ecn=ecn)


class TcpFlow:
    """One direction of a TCP connection, whose headers change as Linux's do. No two packets are alike."""

    def __init__(self, port: int, version: int, random: Random) -> None:
        self._port, self._version, self._random = port, version, random
        self._sequence, self._acknowledged, self._ms, self._echoed_ms = (
            random.getrandbits(31) for _ in "1234"
        )
        self._count = random.getrandbits(16)

    def packet(self, data_bytes: int, acknowledges: int = 0) -> bytes:
        self._count += 1
        self._acknowledged += acknowledges
        self._ms += self._random.randrange(1, 1000)
        self._echoed_ms += self._random.randrange(1000)
        start = struct.pack(">HHIIHH", self._port, 22, self._sequence, self._acknowledged, 0x8010, 501)
        timestamps = struct.pack(">HIII", 0, 0x0101080A, self._ms, self._echoed_ms)
        rest = timestamps + self._random.randbytes(data_bytes)
        self._sequence += data_bytes
        return ip_packet(TCP, start + checksum(start + rest).to_bytes(2) + rest, self._version, self._count)


def datagrams(data: DataLink) -> DatagramChannel:
    """The end's channel for IP, which is opened if it has none."""
    if not data.datagrams:
        data.carry_ip()
    assert data.datagrams
    return data.datagrams


class Verdicts(NamedTuple):
    """What a run delivered. A wrong packet was never sent, came twice, or overtook one of its flow."""

    sent: int
    delivered: int
    wrong: int
    compressed_bytes: int
    pieces_resent: int
    pieces_lost: int


def _some_faults(random: Random, seed: int) -> LineSettings:
    """Each kind of fault is in about half of the runs."""

    def maybe(*values: float) -> float:
        return random.choice(values) * random.getrandbits(1)

    return LineSettings(
        ber=maybe(1e-5, 1e-4, 5e-4),
        burst_rate=maybe(0.5, 2),
        burst_ms=random.choice([2, 20]),
        slip_rate=maybe(0.5, 2),
        delay_ms=maybe(10, 60),
        jitter_ms=maybe(5, 30),
        outages=(Outage(random.uniform(0.7, 2), random.uniform(0.05, 0.7)),) * random.getrandbits(1),
        loss=maybe(0.01, 0.1),
        reorder_ms=maybe(20, 80),
        seed=seed,
    )


def faulty_run(seed: int) -> Verdicts:
    """Three seconds of several flows each way, with faults, and in some runs a restart of one end."""
    random = Random(seed)
    key = random.choice([b"", b"", random.randbytes(32)])
    plan = PacketPlan(1, random.choice([64, 128]), medium=Medium(random.choice(TRANSPORTS)), keyed=bool(key))
    pair = PacketPair(plan, _some_faults(random, seed), key=key, fec=random.random() < 0.15)
    restart_tick = random.randrange(100, 4 * _RUN_TICKS)
    flows = [[TcpFlow(port, version, random) for port in (1, 2) for version in (4, 6)] for _ in pair.ends]
    # By side: each packet's number in the order sent, and the number last delivered of each flow.
    sent: list[dict[bytes, int]] = [{}, {}]
    latest: list[dict[bytes, int]] = [{}, {}]
    delivered = wrong = 0
    for tick in range(_RUN_TICKS):
        if tick == restart_tick:
            pair.restart(random.getrandbits(1))
        for side, end in enumerate(pair.ends):
            channel = datagrams(end.data)
            if tick < _RUN_TICKS - _QUIET_TICKS and random.random() < 0.15:
                packet = random.choice(flows[side]).packet(random.choice([0, 0, 0, 36, 36, 300, 1428]), 1448)
                if random.random() < 0.1:
                    packet = udp_packet(random.getrandbits(16), random.randbytes(random.randrange(8, 500)))
                sent[side][packet] = len(sent[side])
                channel.send(packet)
            for packet in channel.receive():
                headers, number = read_headers(packet), sent[1 - side].get(packet, -1)
                flow = headers.flow if headers else b""
                delivered += 1
                wrong += number <= latest[side].get(flow, -1)
                latest[side][flow] = number
        pair.tick()
    counters = [datagrams(end.data).counters for end in pair.ends]
    return Verdicts(
        sum(map(len, sent)),
        delivered,
        wrong,
        sum(each.header_bytes_saved for each in counters),
        sum(each.pieces_resent for each in counters),
        sum(each.pieces_lost for each in counters),
    )


def faulty_runs(seeds: range) -> Verdicts:
    totals: Counter[str] = Counter()
    for seed in seeds:
        totals.update(faulty_run(seed)._asdict())
    return Verdicts(**totals)


if __name__ == "__main__":
    print(faulty_runs(range(int(sys.argv[1]) if sys.argv[1:] else 1000)))
