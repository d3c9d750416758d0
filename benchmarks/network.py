"""Measures live trunks on a bad network, on loopback, through a real `vadmux link`.

python -m benchmarks.network quality [SECONDS]         PESQ, bytes and delay on 30 bearers
python -m benchmarks.network cost [TALKERS [SECONDS]]  what --fec and --encrypt add to the CPU of a pair
"""

import asyncio
import os
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from scipy.signal import correlate

import vadmux
from testbed.places import CORPUS, need_folder
from testbed.processes import HOST, Bench, Process
from vadmux.lab.quality import pesq_score
from vadmux.node.channels import Channel
from vadmux.units import SAMPLE_RATE, Array, Samples

KEY = "a key for the benchmark"
KEYED = os.environ | {"VADMUX_KEY": KEY}
BEARERS, SCORED = 30, 8
# Each has the link's options, and whether the nodes have --fec.
NETWORKS = {
    "clean": ("", False),
    "0 to 15 ms": ("--reorder-ms 15", False),
    "3% loss": ("--loss 3%", False),
    "clean, --fec": ("", True),
    "3% loss, --fec": ("--loss 3%", True),
    "both, --fec": ("--loss 3% --reorder-ms 15", True),
}


class Heard(NamedTuple):
    """A channel's blocks, and when each came."""

    blocks: list[Samples]
    times: list[float]

    async def follow(self, channel: Channel) -> None:
        async with aclosing(channel.heard()) as blocks:
            async for block in blocks:
                self.blocks.append(block)
                self.times.append(time.perf_counter())

    def against(self, said: Samples, began: float) -> tuple[float, Array]:
        """PESQ, and for each block the ms from when its first sample was played to when it was heard."""
        heard = np.concatenate(self.blocks)
        offset = int(np.argmax(correlate(heard, said, "valid")))
        starts = (np.cumsum([0, *map(len, self.blocks[:-1])]) - offset) / SAMPLE_RATE
        delays = (np.array(self.times) - began - starts)[(starts >= 0) & (starts < len(said) / SAMPLE_RATE)]
        return pesq_score(said, heard[offset:][: len(said)]), 1000 * delays


async def talk(bench: Bench, link: Process, speech: Sequence[Samples], fec: bool) -> str:
    voice, heard = vadmux.VoiceSettings(fec=fec), [Heard([], []) for _ in range(SCORED)]
    async with (
        vadmux.answer(bench.rx_port, talkers=BEARERS, bearers=BEARERS, voice=voice, key=KEY) as rx,
        vadmux.dial((HOST, bench.link_port), talkers=BEARERS, bearers=BEARERS, voice=voice, key=KEY) as tx,
    ):
        await asyncio.gather(tx.wait_ready(), rx.wait_ready())
        ears = [
            asyncio.create_task(ear.follow(channel)) for ear, channel in zip(heard, rx.channels, strict=False)
        ]
        await asyncio.sleep(1)

        def bytes_sent() -> float:
            return link.metric("datagram_sent_bytes_total", side="forward")

        bytes_before, began = await asyncio.to_thread(bytes_sent), time.perf_counter()
        await asyncio.gather(*(channel.play(said) for channel, said in zip(tx.channels, speech, strict=True)))
        await asyncio.sleep(1)
        rate = (await asyncio.to_thread(bytes_sent) - bytes_before) / (time.perf_counter() - began)
        stats = rx.stats()
    await asyncio.gather(*ears)
    scores, delays = zip(
        *(ear.against(said, began) for ear, said in zip(heard, speech, strict=False)), strict=True
    )
    median, most = np.percentile(np.concatenate(delays), [50, 99])
    datagrams, late = stats.datagrams, stats.clock.late_ticks / stats.clock.ticks
    return (
        f"PESQ {np.mean(scores):.2f}; {rate / 1000:.0f} kB/s; delay {median:.0f} ms, 99% within {most:.0f}; "
        f"{datagrams.lost} lost, {datagrams.mended} recovered, {datagrams.reordered} reordered; "
        f"{late:.1%} of ticks late"
    )


def quality(folder: Path, seconds: int = 20) -> None:
    """Every bearer has a talker who reads without a break."""
    recordings = vadmux.load_recordings(need_folder(CORPUS / "talkers"))
    speech = [
        np.resize(recordings[each % len(recordings)].samples, seconds * SAMPLE_RATE)
        for each in range(BEARERS)
    ]
    for name, (faults, fec) in NETWORKS.items():
        with Bench(folder) as bench:
            link = bench.link("--bearers", BEARERS, *faults.split(), env=KEYED).wait_until("/metrics")
            print(f"{name:15}", asyncio.run(talk(bench, link, speech, fec)), flush=True)


def cpu_of_pair(bench: Bench, talkers: int, seconds: int, ber: float, options: Sequence[str]) -> float:
    """In cores, for each second that their clocks ran. Both ends have talkers, two to a bearer."""
    plan = [
        "--talkers",
        talkers,
        "--bearers",
        talkers // 2,
        "--speech",
        need_folder(CORPUS / "phone"),
        *options,
    ]
    bench.link("--bearers", talkers // 2, "--ber", ber, *{"--encrypt"} & {*options}, env=KEYED)
    nodes = [bench.tx(*plan, env=KEYED), bench.rx(*plan, "--seed", 1, env=KEYED)]
    processes = [psutil.Process(node.wait_until("/readyz").popen.pid) for node in nodes]
    time.sleep(5)

    def totals() -> Array:
        ran = [
            node.metric("trunk_ticks_total") / 100 - node.metric("clock_skipped_seconds_total")
            for node in nodes
        ]
        return np.array([[sum(each.cpu_times()[:2]) for each in processes], ran])

    before = totals()
    time.sleep(seconds)
    cpu_s, ran_s = totals() - before
    return float((cpu_s / ran_s).sum())


def cost(folder: Path, talkers: int = 480, seconds: int = 20) -> None:
    plain = None
    for ber, options in (0, ""), (0, "--encrypt"), (1e-3, ""), (1e-3, "--fec --encrypt"):
        with Bench(folder) as bench:
            cores = cpu_of_pair(bench, talkers, seconds, ber, options.split())
        plain = plain or cores
        print(
            f"BER {ber:<6g}{options:16}{cores:6.1%} of a core, {cores / plain:.2f} times the first",
            flush=True,
        )


if __name__ == "__main__":
    measures: dict[str, Callable[..., None]] = {"quality": quality, "cost": cost}
    if len(sys.argv) < 2 or sys.argv[1] not in measures:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        measures[sys.argv[1]](Path(folder), *map(int, sys.argv[2:]))
