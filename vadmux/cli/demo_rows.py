"""The demo's picture of the line, as a row of text for the time since the last."""

import itertools
import math
from collections import Counter
from collections.abc import Callable

from vadmux.console.call_view import Strip
from vadmux.node.call import CallNode
from vadmux.node.endpoint import Node
from vadmux.node.trunk.node import TrunkNode

CALL_LEGEND = "The line from tx to rx:  # speech   = data   . idle   x lost"
TRUNK_LEGEND = "The bearers at their busiest:  # speech   = data   ! talker frozen out"
_ROW_LETTERS = 50
_SYMBOLS = {"s": "#", "d": "=", "i": ".", "l": "x"}


def call_rows(node: CallNode) -> Callable[[], str]:
    strip = Strip(node, sent=False)
    return lambda: _row(strip.take())


def trunk_rows(node: Node) -> Callable[[], str]:
    assert isinstance(node, TrunkNode)
    plan, counts = node.plan, [0]
    node.on_sent.append(lambda: counts.append(node.trunk_end.counters.active_talkers))

    def row() -> str:
        active, counts[:] = max(counts), [0]
        scale = min(1, _ROW_LETTERS * 0.7 / plan.bearers)
        busy, frozen = (
            round(scale * min(active, plan.bearers)),
            math.ceil(scale * max(active - plan.capacity, 0)),
        )
        row = "#" * busy + "=" * (round(scale * plan.bearers) - busy) + "!" * frozen
        return f"{row[:_ROW_LETTERS]:{_ROW_LETTERS}}  {active:4} talking"

    return row


def _row(letters: str) -> str:
    """Shorten a letter for each frame to a row, by the commonest in each stretch."""
    edges = [len(letters) * index // _ROW_LETTERS for index in range(_ROW_LETTERS + 1)]
    stretches = (letters[start:end] or "l" for start, end in itertools.pairwise(edges))
    return "".join(_SYMBOLS[Counter(stretch).most_common(1)[0][0]] for stretch in stretches)
