"""Four Opus talkers and a file on a serial line of 57,600 baud, whose clock is 0.3% slow.

python -m benchmarks.serial_line live [SECONDS]         two nodes, and `vadmux link` on pseudo-terminals
python -m benchmarks.serial_line simulated [SECONDS]    their terminals and transports, on a simulated clock

The link is encrypted. A delay is from a period being sent to its being played.
"""

import asyncio
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import vadmux
from testbed.places import CORPUS, need_folder
from testbed.processes import Bench
from testbed.serial_line import Listener, SerialPair, narrowband_pesq, synthetic_speech
from vadmux.node.traffic import Sink, blocks
from vadmux.units import SAMPLE_RATE, Samples

BAUD, CLOCK_PPM, TALKERS = 57_600, -3000, 4
OPTIONS: dict[str, Any] = {"talkers": TALKERS, "codec": "opus", "key": bytes(range(32)), "encrypt": True}


def simulated(said: Samples) -> tuple[Listener, int]:
    pair = SerialPair(BAUD, CLOCK_PPM, **OPTIONS)
    pair.say(np.pad(said, ((SAMPLE_RATE, SAMPLE_RATE), (0, 0))))
    return pair.listener, pair.file.bytes_delivered


def live(said: Samples) -> tuple[Listener, int]:
    with tempfile.TemporaryDirectory() as name, Bench(folder := Path(name)) as bench:
        ends = "--listen", f"pty:{folder / 'tx'}", "--forward", f"pty:{folder / 'rx'}"
        bench.vadmux("link", *ends, "--baud", BAUD, "--clock-ppm", CLOCK_PPM).wait_until("/metrics")
        return asyncio.run(_talk(folder, said))


async def _talk(folder: Path, said: Samples) -> tuple[Listener, int]:
    async def send_file() -> None:
        _, writer = await tx.open_connection()
        for block in blocks():
            writer.write(block)
            await writer.drain()

    async def check_file() -> None:
        await sink.check(*await rx.accept())

    async with (
        vadmux.answer(f"serial:{folder / 'rx'}?baud={BAUD}", **OPTIONS) as rx,
        vadmux.dial(f"serial:{folder / 'tx'}?baud={BAUD}", **OPTIONS) as tx,
    ):
        await asyncio.gather(tx.wait_ready(), rx.wait_ready())
        began, sink = time.perf_counter(), Sink()
        listener = Listener(lambda: time.perf_counter() - began)
        tx.watch(listener.note_sent)
        rx.watch(listener.note_played)
        transfer = [asyncio.create_task(send_file()), asyncio.create_task(check_file())]
        await asyncio.gather(*(channel.play(each) for channel, each in zip(tx.channels, said.T, strict=True)))
        await asyncio.sleep(1)
        for task in transfer:
            task.cancel()
        await asyncio.wait(transfer)
        assert not sink.damaged
        clock = tx.stats().clock
        print(f"{clock.late_ticks / clock.ticks:.1%} of ticks late, {clock.skipped_s:.1f} s skipped")
        return listener, sink.good_bytes


if __name__ == "__main__":
    ways = {"live": live, "simulated": simulated}
    if len(sys.argv) < 2 or sys.argv[1] not in ways:
        sys.exit(__doc__)
    seconds = int(sys.argv[2]) if len(sys.argv) > 2 else 600
    speech = synthetic_speech(need_folder(CORPUS / "phone"), TALKERS, seconds)
    probe, file_bytes = ways[sys.argv[1]](speech)
    print(f"narrowband PESQ {narrowband_pesq(speech, probe.heard()):.2f}")
    print(f"the file got {8 * file_bytes / seconds / 1000:.1f} kbps")
    for start_s in np.linspace(0, seconds, 5, endpoint=False):
        delays_ms = 1000 * probe.delays_s(start_s, start_s + seconds / 5)
        print(f"from {start_s:3.0f} s: delay {np.median(delays_ms):.0f} ms, at most {delays_ms.max():.0f}")
