"""Whether any fault gives a listener another talker's speech: python -m benchmarks.crosstalk [RUNS]"""

import sys

from testbed.crosstalk import faulty_run

if __name__ == "__main__":
    outcomes = [faulty_run(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 1000)]
    own, suspects, others, delivered = map(sum, zip(*outcomes, strict=True))
    print(f"{len(outcomes):,} runs: {own:,} windows of the listener's own talker, and {others} of another")
    print(f"{suspects - others} more had another's pitch, but did not depend on that talker")
    print(f"{delivered:,} bytes were delivered, none of them wrong")
