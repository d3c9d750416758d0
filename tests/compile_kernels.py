"""Fills the kernels' cache before the tests start."""

import numpy as np

from vadmux import TrunkRun, load_recordings, run_trunk, simulate

if __name__ == "__main__":
    simulate(np.zeros(2400, np.float32))
    run_trunk(TrunkRun(2, 1, seconds=1, detector="robust", bit_dropping=True), load_recordings())
