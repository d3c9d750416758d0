"""What a format 3 trunk reports beyond what every trunk does."""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vadmux.packet_trunk.events import PacketsSent
from vadmux.trunk.counters import TrunkStats
from vadmux.units import Array

_RECENT_S = 2


@dataclass(frozen=True)
class LineSplit:
    """How the bytes that were sent divide. `overhead` is every header, check, parity byte and handshake."""

    speech: float
    data: float
    overhead: float


@dataclass(frozen=True)
class PacketTrunkStats(TrunkStats):
    """The statistics of a trunk in format 3. All but `digits_received` are of the direction that is sent.

    `allowed_kbps` is what the node now lets itself send. It is under `line_kbps` while the circuit is found
    to be narrower. `bytes_sent` is the total so far, and `recent_kbps` covers the last two seconds. So does
    `talker_kbps`, which has each talker's rate while it spoke, or 0. `queue_s` and `far_loss` come from the
    far end's reports.
    """

    codec: str
    transport: str
    period_ms: int
    line_kbps: float
    allowed_kbps: float
    narrowed: bool
    queue_s: float
    far_loss: float
    bytes_sent: LineSplit
    recent_kbps: LineSplit
    talker_kbps: tuple[float, ...]
    digits_sent: int
    digits_received: int


class _Totals(NamedTuple):
    periods: int
    speech_bytes: Array  # [talker]
    speaking_periods: Array  # [talker]
    data_bytes: int
    wire_bytes: int
    parity_bytes: int


class ByteCounts:
    """The running totals of where a format 3 trunk's bytes go."""

    def __init__(self, talkers: int, period_ms: int, bits_per_byte: int) -> None:
        self.totals = _Totals(0, np.zeros(talkers, np.int64), np.zeros(talkers, np.int64), 0, 0, 0)
        self._period_ms, self._bits_per_byte = period_ms, bits_per_byte
        self._history = deque([self.totals], maxlen=_RECENT_S * 1000 // period_ms + 1)

    def add(self, sent: PacketsSent, parity_bytes: int) -> None:
        """`parity_bytes` is the link's running total. Speech that had nobody to go to is left out."""
        before, sizes = (
            self.totals,
            sent.packet_bytes * (sent.wire_bytes >= sent.packet_bytes.sum(axis=1))[:, None],
        )
        self.totals = _Totals(
            before.periods + len(sizes),
            before.speech_bytes + sizes.sum(axis=0),
            before.speaking_periods + (sizes > 0).sum(axis=0),
            before.data_bytes + int(sent.data_bytes.sum()),
            before.wire_bytes + int(sent.wire_bytes.sum()),
            parity_bytes,
        )
        self._history.append(self.totals)

    def bytes_sent(self) -> LineSplit:
        totals = self.totals
        speech = int(totals.speech_bytes.sum())
        return LineSplit(speech, totals.data_bytes, totals.wire_bytes - speech - totals.data_bytes)

    def recent_kbps(self) -> LineSplit:
        """On a serial line, start and stop bits count as overhead."""
        recent = self._recent()
        milliseconds = max(recent.periods, 1) * self._period_ms
        speech, data = (
            8 * size / milliseconds for size in (int(recent.speech_bytes.sum()), recent.data_bytes)
        )
        return LineSplit(speech, data, self._bits_per_byte * recent.wire_bytes / milliseconds - speech - data)

    def talker_kbps(self) -> tuple[float, ...]:
        recent = self._recent()
        return tuple(
            (8 * recent.speech_bytes / (np.maximum(recent.speaking_periods, 1) * self._period_ms)).tolist()
        )

    def parity_share(self) -> float:
        recent = self._recent()
        return recent.parity_bytes / max(recent.wire_bytes, 1)

    def _recent(self) -> _Totals:
        return _Totals(*(now - then for now, then in zip(self.totals, self._history[0], strict=True)))  # type: ignore[operator]
