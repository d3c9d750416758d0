"""Measures IP over a thin circuit. `live` needs root, for network namespaces and TUN devices.

python -m benchmarks.remote_site live [SECONDS [OPTIONS [LINE_OPTIONS]]]  real curl and ping, beside talkers
python -m benchmarks.remote_site retry    what the retry of pieces wins on noisy lines, simulated
python -m benchmarks.remote_site headers  what small packets cost with and without compression, simulated
"""

import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from random import Random
from unittest.mock import patch

from testbed.ip_traffic import TcpFlow, datagrams
from testbed.packet_pair import PacketPair
from testbed.processes import Bench
from testbed.remote_site import (
    OFFICE,
    SATELLITE,
    SATELLITE_NODE,
    RemoteSite,
    missing,
    round_trips_s,
)
from vadmux.data.ip import pieces
from vadmux.data.ip.compression import HeaderCompressor, HeaderDecompressor
from vadmux.data.packets import slots_for
from vadmux.line import LineSettings
from vadmux.packet_trunk.link.medium import UDP, Medium
from vadmux.packet_trunk.plan import PacketPlan


def live(seconds_text: str = "120", options: str = SATELLITE_NODE, line: str = SATELLITE) -> None:
    """The download is timed from its request, and its bytes are those that reached the file."""
    if lacking := missing("curl", "ping"):
        sys.exit(f"this benchmark needs {lacking}")
    seconds = int(seconds_text)
    with tempfile.TemporaryDirectory() as folder, Bench(Path(folder)) as bench:
        ends = RemoteSite(bench, *options.split(), line=[*line.split()])
        address = ends.serve_file(Random(0).randbytes(20_000_000))
        output = ends.site.run(f"""
            curl -s --noproxy '*' --max-time {seconds} -o download {address} &
            ping -n -c {2 * seconds} -i 0.5 -W 5 {OFFICE} || true; wait""")
        kbps = (bench.folder / "download").stat().st_size / 125 / seconds
        trips = sorted(round_trips_s(output))
        trips += [math.inf] * (2 * seconds - len(trips))
        prompt_share = sum(each <= 1.1 for each in trips) / len(trips)
        print(f"download {kbps:.1f} kbps; pings within 1.1 s {prompt_share:.1%}")
        print(f"round trip: median {trips[len(trips) // 2]:.2f} s, 90% {trips[len(trips) * 9 // 10]:.2f} s")
        for name, end in ("office", ends.office), ("site", ends.site):
            saved = end.metric("ip_saved_bytes_total") / end.metric("ip_bytes_total", direction="sent")
            print(
                f"{name}: {end.metric('ip_dropped_packets_total'):.0f} packets dropped, "
                f"{end.metric('ip_resent_pieces_total'):.0f} pieces resent, compression saved {saved:.0%}, "
                f"{end.metric('clock_skipped_seconds_total'):.1f} s of line time skipped"
            )
        if narrowings := sum(node.log.count("has narrowed") for node in ends.nodes):
            print(f"the nodes lowered their rate {narrowings} times: is the machine busy?")


def _delivered_share(faults: LineSettings, packets: int = 100) -> float:
    """Of full packets, sent at 24 kbps over 64 kbps of UDP."""
    pair, flow = PacketPair(PacketPlan(1, 64, medium=Medium(UDP)), faults), TcpFlow(1, 4, Random(0))
    sender, receiver = (datagrams(end.data) for end in pair.ends)
    pair.idle(5)
    for _ in range(packets):
        sender.send(flow.packet(1448))
        pair.idle(0.5)
    pair.idle(4)
    return len(receiver.receive()) / packets


def retry() -> None:
    print(f"{'fault':16}{'no retry':>10}{'retry':>8}")
    for ber, loss in (1e-5, 0), (1e-4, 0), (0, 0.01), (0, 0.05):
        faults = LineSettings(ber=ber, loss=loss, delay_ms=280)
        with patch.object(pieces, "RETRIES", 0):
            without = _delivered_share(faults)
        name = f"BER {ber:g}" if ber else f"loss {loss:.0%}"
        print(f"{name:16}{without:10.0%}{_delivered_share(faults):8.0%}", flush=True)


def headers(packets: int = 1000) -> None:
    """Slots for each packet as one piece. The plain form has no check of its own, and the other has."""
    print(f"{'packet':26}{'plain':>7}{'compressed':>12}{'saved':>7}")
    for version in 4, 6:
        for name, size, acknowledges in ("acknowledgement", 0, 2896), ("ssh keystroke", 36, 36):
            flow = TcpFlow(1, version, Random(0))
            compressor, decompressor = HeaderCompressor(), HeaderDecompressor()
            plain = compressed = 0
            for count in range(packets):
                data = compressor.compress(packet := flow.packet(size, acknowledges), count)
                decompressor.expand(data)
                plain += slots_for(pieces.HEADER_BYTES + len(packet))
                compressed += slots_for(pieces.HEADER_BYTES + len(data))
                while decompressor.confirmations:
                    compressor.confirm(decompressor.confirmations.popitem()[1])
            slots = f"{plain / packets:7.1f}{compressed / packets:12.1f}"
            print(f"IPv{version} {name:21}{slots}{1 - compressed / plain:7.0%}")


if __name__ == "__main__":
    measures: dict[str, Callable[..., None]] = {"live": live, "retry": retry, "headers": headers}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    measures[sys.argv[1]](*sys.argv[2:])
