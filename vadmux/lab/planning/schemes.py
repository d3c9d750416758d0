"""What every way of carrying calls has in common: its row in the plan, and the search for its most calls."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vadmux.config.planning import PlanOptions
from vadmux.packet_trunk.link.medium import Medium
from vadmux.rating import G729A, CodecFactors, Rating, rate_call
from vadmux.traffic.calls import call_chances, erlang_b
from vadmux.units import Array

# "About as good as G.729" lets it lose 0.5% of its speech, which is the classic limit on freeze-out.
G729_LIKE_IMPAIRMENT = G729A.impairment(0.005)


@dataclass(frozen=True)
class SchemeRow:
    """One way of carrying calls on the circuit. Its fields are the JSON keys of a row of `vadmux plan`.

    The rating, `talker_kbps`, `freezeout` and `data_kbps` hold with all the `calls` up. `blocking` and
    `mean_data_kbps` hold at the offered load. If no call is good enough, the rating is that of a lone call.
    `source` is "simulated" or "computed". `header_bytes` are those of each packet, for RTP.
    """

    scheme: str
    calls: int
    blocking: float | None
    r_factor: float | None
    mos: float | None
    data_kbps: float
    mean_data_kbps: float | None
    delay_ms: float | None
    talker_kbps: float | None
    freezeout: float | None
    loss: float | None
    packet_ms: int | None
    header_bytes: int | None
    fec: bool
    source: str


class Load(NamedTuple):
    """How a line fares with some number of calls, in the long run."""

    talker_kbps: float
    # The share of the speech that finds no room on the line.
    freezeout: float
    data_kbps: float
    factors: CodecFactors
    packet_ms: int
    delay_ms: float
    # The share of the speech that the line's faults take.
    loss: float


class Scheme(ABC):
    """A way of carrying calls on the circuit that its options describe."""

    name: str
    most_calls: int
    source = "computed"
    header_bytes: int | None = None
    fec = False

    def __init__(self, options: PlanOptions) -> None:
        self.options, self.medium = options, Medium(options.transport)

    @abstractmethod
    def load(self, calls: int, line_kbps: float) -> Load | None:
        """None if the line cannot take so many calls at all."""

    @abstractmethod
    def impairment(self, load: Load) -> float:
        """Its Ie,eff."""

    def rating(self, load: Load) -> Rating:
        return rate_call(self.impairment(load), load.delay_ms)

    def calls_that_fit(self, line_kbps: float) -> int:
        def too_many(calls: int) -> bool:
            if not (load := self.load(calls, line_kbps)):
                return True
            if self.options.min_mos is not None:
                return self.rating(load).mos < self.options.min_mos
            return self.impairment(load._replace(loss=0)) > G729_LIKE_IMPAIRMENT

        return bisect_left(range(1, self.most_calls + 1), True, key=too_many)

    def row(self) -> SchemeRow:
        line_kbps, erlangs = self.options.line_kbps, self.options.erlangs
        calls = self.calls_that_fit(line_kbps)
        load = self.load(max(calls, 1), line_kbps)
        rating = load and self.rating(load)
        return SchemeRow(
            scheme=self.name,
            calls=calls,
            blocking=None if erlangs is None else erlang_b(erlangs, calls),
            r_factor=rating and rating.r_factor,
            mos=rating and rating.mos,
            data_kbps=self._data_kbps(calls),
            mean_data_kbps=None if erlangs is None else self._mean_data_kbps(call_chances(erlangs, calls)),
            delay_ms=load and round(load.delay_ms, 1),
            talker_kbps=load and load.talker_kbps,
            freezeout=load and load.freezeout,
            loss=load and load.loss,
            packet_ms=load and load.packet_ms,
            header_bytes=self.header_bytes,
            fec=self.fec,
            source=self.source,
        )

    def usable_kbps(self, line_kbps: float) -> float:
        """The line's rate, less any start and stop bits."""
        return self.medium.byte_rate(line_kbps) * 8 / 1000

    def packet_loss(self, packet_bytes: float, line_kbps: float) -> float:
        """The chance that the line's faults take a packet that has no parity."""
        faults, seconds = self.options, packet_bytes / self.medium.byte_rate(line_kbps)
        hits = faults.slip_rate * seconds + faults.burst_rate * (seconds + faults.burst_ms / 1000)
        return float(1 - (1 - faults.loss) * (1 - faults.ber) ** (8 * packet_bytes) * math.exp(-hits))

    def _data_kbps(self, calls: int) -> float:
        load = self.load(calls, self.options.line_kbps)
        return load.data_kbps if load else self.usable_kbps(self.options.line_kbps)

    def _mean_data_kbps(self, chances: Array) -> float:
        likely = np.flatnonzero(chances > 1e-6).tolist()
        return float(np.average([self._data_kbps(calls) for calls in likely], weights=chances[likely]))
