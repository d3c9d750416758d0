"""One direction of a simulated line, as the terminal at its far end meets it."""

from collections import deque
from dataclasses import replace
from typing import Protocol

from vadmux.lab.harness.network import NetworkedLine
from vadmux.line import Line, Run
from vadmux.link.session import Arrival
from vadmux.terminal import Sent
from vadmux.units import FRAME_BYTES, FRAME_RATE, Figures

# Half a frame, which is more than slips can add or take.
_ELASTIC_STORE_BYTES = FRAME_BYTES // 2


class SimulatedLine(Protocol):
    """What the harness needs of a transport. Its time passes only in `send`."""

    def send(self, sent: Sent, frames: int) -> None:
        """Take what a terminal sent in so many frames."""

    def arrivals(self) -> list[Arrival]:
        """What has reached the far end since the last call."""

    def figures(self) -> Figures:
        """What the transport adds to the figures of a run."""


class DelayedLine:
    """A bit stream with faults and a fixed delay. Nothing arrives until the delay has passed.

    Nothing arrives in an outage either, and the first bytes after it say how many are missing. A terminal in
    `lockstep` must conceal a gap on time, so it is told of each part as it falls due.

    An `elastic_store` gives out exactly as many bytes as were sent, however the bits slip. The first
    `warm_up_frames` have bit errors of their own, so the faults that follow do not depend on their number.
    """

    def __init__(
        self,
        faults: NetworkedLine,
        delay_frames: int = 0,
        *,
        lockstep: bool = True,
        elastic_store: bool = False,
        warm_up_frames: int = 0,
    ) -> None:
        self.faults, self.delay_frames = faults, delay_frames
        self._lockstep, self._elastic_store = lockstep, elastic_store
        self._warm_up_faults = Line(
            replace(faults.settings, slip_rate=0, outages=()), faults.direction + 2, faults.bearers
        )
        self._warm_up_bytes = self._bytes_in(warm_up_frames)
        # Positions count the bytes that leave the line, and those that are missing.
        self._start = _ELASTIC_STORE_BYTES * elastic_store
        self._in_flight = deque([Run(0, bytes(self._start))] if elastic_store else [])
        self._bytes_sent = self._position = 0

    def send(self, sent: Sent, frames: int) -> None:
        data = sent.line
        self._bytes_sent += len(data)
        if early := min(self._warm_up_bytes, len(data)):
            self._in_flight.append(Run(self._start, self._warm_up_faults.carry(data[:early])[0].data))
            self._start += early
            self._warm_up_bytes -= early
            data = data[early:]
        self._in_flight += [Run(self._start + position, run) for position, run in self.faults.carry(data)]

    def arrivals(self) -> list[Arrival]:
        newest = self._bytes_sent if self._elastic_store else self._start + self.faults.position
        end, arrivals = newest - self._bytes_in(self.delay_frames), []
        while self._in_flight and self._in_flight[0].position < end:
            start, data = self._in_flight.popleft()
            if start + len(data) > end:
                self._in_flight.appendleft(Run(end, data[end - start :]))
                data = data[: end - start]
            arrivals.append(Arrival(start - self._position, data))
            self._position = start + len(data)
        if self._lockstep and self._position < end:
            arrivals.append(Arrival(end - self._position, b""))
            self._position = end
        return arrivals

    def figures(self) -> Figures:
        return self.faults.figures()

    def _bytes_in(self, frames: int) -> int:
        return frames * self.faults.byte_rate // FRAME_RATE
