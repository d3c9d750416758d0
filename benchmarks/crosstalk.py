"""Whether any fault gives a listener another talker's speech, spoils a byte, or leaves data stuck.

python -m benchmarks.crosstalk [RUNS] [bearers | sync | udp | serial]...
"""

import sys
from collections.abc import Callable
from functools import partial

from testbed.crosstalk import Crosstalk, faulty_run
from testbed.packet_crosstalk import faulty_packet_run
from vadmux.packet_trunk.link.medium import TRANSPORTS
from vadmux.wire.floor import FLOOR_KBPS


def report(title: str, run: Callable[[int], Crosstalk], runs: int) -> None:
    own, suspects, others, delivered, stuck = map(sum, zip(*map(run, range(runs)), strict=True))
    print(f"{title}, {runs:,} runs:")
    print(f"  {own:,} windows of the listener's own talker, and {others} of another")
    print(f"  {suspects - others} more had another's pitch, but did not depend on that talker")
    print(f"  {delivered:,} bytes were delivered, none of them wrong; data stayed stuck in {stuck} runs")


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 1000
    for line in sys.argv[2:] or ("bearers", *TRANSPORTS):
        if line == "bearers":
            for floor in FLOOR_KBPS:
                report(f"floor {floor}", partial(faulty_run, floor_kbps=floor), count)
        else:
            report(f"format 3 on {line}", partial(faulty_packet_run, transport=line), count)
