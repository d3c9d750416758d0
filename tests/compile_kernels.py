"""Fills the kernels' cache before the tests start: python -m tests.compile_kernels call|trunk"""

import sys

import numpy as np

from vadmux import TrunkRun, load_recordings, run_trunk, simulate
from vadmux.node.kernels import warm_up
from vadmux.node.settings import NodeSettings

if __name__ == "__main__":
    if sys.argv[1] == "call":
        simulate(np.zeros(2400, np.float32))
        warm_up(NodeSettings(rtp_listen=1))
    else:
        run_trunk(TrunkRun(9, 4, seconds=1, detector="robust", bit_dropping=True), load_recordings())
