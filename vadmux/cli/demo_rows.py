"""The demo's picture of the line, as a row of text for the time since the last."""

import math

import numpy as np

from vadmux.packet_trunk.stats import PacketTrunkStats
from vadmux.terminal import Use
from vadmux.trunk.plan import TrunkSizes
from vadmux.units import Bytes

CALL_LEGEND = "The line from tx to rx:  # speech   = data   . idle   x lost"
TRUNK_LEGEND = "The bearers at their busiest:  # speech   = data   ! talker frozen out"
SHARED_LEGEND = "The line from tx to rx:  # speech   = data   + headers   . idle"
_ROW_LETTERS = 50
_SYMBOLS = ".=##!x"


def call_row(uses: Bytes) -> str:
    """Each letter is the commonest use in its stretch of the frames."""
    stretches = np.array_split(uses[:, 0], _ROW_LETTERS)
    return "".join(_SYMBOLS[np.bincount(each).argmax()] if len(each) else " " for each in stretches)


def _most_talking(uses: Bytes) -> int:
    return int((uses >= Use.SPEECH).sum(axis=1).max(initial=0))


def shared_row(uses: Bytes, trunk: PacketTrunkStats) -> str:
    """The whole row is the line's rate."""
    split, row, total = trunk.recent_kbps, "", 0.0
    for symbol, kbps in ("#", split.speech), ("=", split.data), ("+", split.overhead):
        total += kbps
        row = row.ljust(min(round(_ROW_LETTERS * total / trunk.line_kbps), _ROW_LETTERS), symbol)
    return f"{row:.<{_ROW_LETTERS}}  {_most_talking(uses):4} talking"


def trunk_row(uses: Bytes, plan: TrunkSizes) -> str:
    active = _most_talking(uses)
    scale = min(1, _ROW_LETTERS * 0.7 / plan.bearers)
    busy, frozen = round(scale * min(active, plan.bearers)), math.ceil(scale * max(active - plan.capacity, 0))
    row = "#" * busy + "=" * (round(scale * plan.bearers) - busy) + "!" * frozen
    return f"{row[:_ROW_LETTERS]:{_ROW_LETTERS}}  {active:4} talking"
