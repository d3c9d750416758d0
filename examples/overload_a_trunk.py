"""Put more and more talkers on eight bearers: python overload_a_trunk.py [FOLDER]"""

import sys

import vadmux

recordings = vadmux.load_recordings(sys.argv[1] if sys.argv[1:] else None)
for talkers in (12, 16, 20):
    figures = vadmux.run_trunk(vadmux.TrunkRun(talkers, bearers=8, seconds=30), recordings).figures
    print(f"{talkers} talkers: freeze-out {figures['freezeout']:.1%} +/- {figures['freezeout_ci']:.1%}")
