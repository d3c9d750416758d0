"""A trunk on which two talkers are never frozen out: python priority_talkers.py

From this folder, commands take it too:
vadmux trunk --talkers 12 --bearers 4 --policy priority_talkers:Priority
"""

import vadmux

URGENT = (0, 1)


class Priority(vadmux.Policy):
    def choose(self, demand: vadmux.Demand) -> list[int]:
        def rank(talker: int) -> tuple[bool, bool, float]:
            return talker in URGENT, demand.holding[talker], demand.wanted_ms[talker]

        return sorted(demand.wanting, key=rank, reverse=True)[: demand.bearers]


if __name__ == "__main__":
    for policy in ("fifo", "priority_talkers:Priority"):
        run = vadmux.TrunkRun(talkers=12, bearers=4, seconds=20, policy=policy)
        clips = vadmux.run_trunk(run, vadmux.load_recordings()).clips or {}
        urgent = sum(talker in URGENT for talker in clips["talker"])
        print(
            f"{policy}: {urgent} clips of urgent talkers, and {len(clips['talker']) - urgent} of the others"
        )
