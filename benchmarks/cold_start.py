"""Time from an empty cache of kernels to a running node: python -m benchmarks.cold_start [NAME ...]

Each command is started twice, so the second start finds its kernels compiled. With --against, another
checkout of vadmux takes turns with this one.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from testbed.places import ROOT
from testbed.processes import free_ports

_SIP = "--sip-listen {sip} --rtp-listen {rtp} --sip-allow 127.0.0.1"
_NODE = "rx --link-listen {link} --http {link} --talkers 24 " + _SIP
# Each has what the command prints once it is ready to run.
COMMANDS = {
    "demo": ("demo", "Talk, listen"),
    "sip": (f"{_NODE} --bearers 12", "console at"),
    "format-3": (f"{_NODE} --line-kbps 768", "console at"),
}


class StartTime(NamedTuple):
    """How long a start took, and the most memory that it used."""

    wall_s: float
    cpu_s: float
    peak_mb: float

    def __str__(self) -> str:
        return f"{self.wall_s:5.1f} s, {self.cpu_s:5.2f} s of CPU, {self.peak_mb:3.0f} MB"


def time_start(name: str, tree: Path, folder: str) -> StartTime:
    """The kernels are kept in `folder`."""
    command, running = COMMANDS[name]
    ports = free_ports(52)
    arguments = command.format(rtp=ports, link=ports + 50, sip=ports + 51).split()
    environment = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTHONPATH": str(tree)}
    started, said = time.perf_counter(), ""
    with subprocess.Popen(
        [sys.executable, "-m", "vadmux", *arguments],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        assert process.stdout
        while running not in said:
            if not (line := process.stdout.readline()):
                sys.exit(f"vadmux {' '.join(arguments)} did not start:\n{said}")
            said += line
        wall_s = time.perf_counter() - started
        process.terminate()
        usage = os.wait4(process.pid, 0)[2]
    return StartTime(wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure cold and warm starts.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(COMMANDS)}")
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="another checkout, such as a release")
    options = parser.parse_args()
    if unknown := set(options.names) - set(COMMANDS):
        parser.error(f"no command called {unknown.pop()}")
    trees = {"this": ROOT} | ({"other": options.against.resolve()} if options.against else {})
    for name in options.names or COMMANDS:
        cold = {}
        for which, tree in trees.items():
            with tempfile.TemporaryDirectory() as folder:
                cold[which], warm = time_start(name, tree, folder), time_start(name, tree, folder)
            print(f"{name:9}{which:6} cold: {cold[which]}   warm: {warm}", flush=True)
        if options.against:
            wall, cpu, _ = (ours / theirs for ours, theirs in zip(cold["this"], cold["other"], strict=True))
            print(f"{name:9}a cold start takes {wall:.2f} times as long, and {cpu:.2f} times the CPU")


if __name__ == "__main__":
    main()
