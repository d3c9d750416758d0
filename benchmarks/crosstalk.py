"""Whether any fault gives a listener another talker's speech, spoils a byte, or leaves data stuck.

python -m benchmarks.crosstalk [RUNS]
"""

import sys

from testbed.crosstalk import faulty_run
from vadmux.wire.floor import FLOOR_KBPS

if __name__ == "__main__":
    for floor in FLOOR_KBPS:
        outcomes = [faulty_run(seed, floor) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000)]
        own, suspects, others, delivered, stuck = map(sum, zip(*outcomes, strict=True))
        print(f"floor {floor}, {len(outcomes):,} runs:")
        print(f"  {own:,} windows of the listener's own talker, and {others} of another")
        print(f"  {suspects - others} more had another's pitch, but did not depend on that talker")
        print(f"  {delivered:,} bytes were delivered, none of them wrong; data stayed stuck in {stuck} runs")
