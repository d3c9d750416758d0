"""A user's codec and policy for a node in another process. Each fails while a file with its name exists."""

import os
from pathlib import Path

import vadmux
from vadmux.codec.adpcm_packets import AdpcmCodec


def check(name):
    if (Path(os.environ["BREAKERS"]) / name).exists():
        raise RuntimeError("it broke")


class BreakableCodec(AdpcmCodec):
    def encode(self, samples, budget_bytes):
        check("codec")
        return super().encode(samples, budget_bytes)


class BreakablePolicy(vadmux.Policy):
    def choose(self, demand):
        check("policy")
        return demand.wanting[: demand.bearers]
