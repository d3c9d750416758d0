"""A line whose bytes cross a bad network, in the datagrams of two real link sessions.

Whether a datagram is lost does not depend on what it holds. So the sessions run a little ahead on blank
bytes, a tick at a time, and the gaps that they report are cut out of the line. A run's blocks may then be of
any size, and its delay is fixed.
"""

from collections import deque
from dataclasses import replace

from vadmux.line import Line, LineSettings, Run
from vadmux.link.datagram import MAGIC, DatagramKind
from vadmux.link.network import DatagramNetwork
from vadmux.link.order import wait_for
from vadmux.link.parity import with_recovery
from vadmux.link.session import Session
from vadmux.link.wire_rate import wire_kbps
from vadmux.units import FRAME_BYTES, FRAME_RATE, TICK_FRAMES, Figures

# The link is up, and has measured the path, before a run begins.
_WARM_UP_TICKS = 100


def total_delay_ms(settings: LineSettings, fec: bool) -> float:
    """The one-way delay. Jitter, reordering and the wait for a lost datagram all count in full."""
    wait_s = wait_for(settings.reorder_ms / 1000) * (settings.reorder_ms > 0)
    wait_s = with_recovery(wait_s) if fec else wait_s
    return settings.delay_ms + settings.jitter_ms + settings.reorder_ms + 1000 * wait_s * (settings.loss > 0)


def starting_at(start_s: float, settings: LineSettings) -> LineSettings:
    """The same faults, for a run whose outages count from `start_s` on the line."""
    return replace(settings, outages=tuple((start_s + at, seconds) for at, seconds in settings.outages))


def _is_report(datagram: bytes) -> bool:
    return datagram[len(MAGIC)] & ~1 == DatagramKind.REPORT


class _Link:
    """Two sessions on a faulty network, which find the stretches of the line that are lost."""

    def __init__(self, settings: LineSettings, direction: int, tick_bytes: int, fec: bool) -> None:
        self.sender, self.receiver = Session(True, sends_parity=fec), Session(False)
        self.gaps: deque[tuple[int, int]] = deque()
        self._networks = [
            DatagramNetwork(LineSettings(seed=settings.seed), 2 * direction + way) for way in (0, 1)
        ]
        self._ticks, self._blank, self._settled = 0, bytes(tick_bytes), -_WARM_UP_TICKS * tick_bytes
        for line in b"", self._blank:  # the call starts on a sound network
            self._tick(line)
        for network in self._networks:
            network.settings = settings
        self.settle(0)
        self.at_start = self.counts()

    def counts(self) -> list[int]:
        sent, heard = self.sender.counters, self.receiver.counters
        return [sent.sent, heard.lost, heard.mended, heard.reordered, sent.parity_sent]

    def settle(self, end: int) -> None:
        """Find all the gaps that start before this position."""
        while self._settled < end:
            self._tick(self._blank)

    def _tick(self, line: bytes) -> None:
        self._ticks += 1
        now, ends = self._ticks * TICK_FRAMES / FRAME_RATE, (self.sender, self.receiver)
        self.sender.send(line, now)
        for source, destination, network in zip(ends, ends[::-1], self._networks, strict=True):
            source.poll(now)
            # With no parity, reports serve only a warning. Left in, they would change what a seed loses.
            posted = [each for each in source.outbox if self.sender.sends_parity or not _is_report(each[0])]
            for datagram, _ in network.carry(posted, now):
                destination.receive(datagram, None, now)
            source.outbox.clear()
        self.sender.arrivals(now)
        for missing, data, _ in self.receiver.arrivals(now):
            if missing:
                self.gaps.append((self._settled, self._settled + missing))
            self._settled += missing + len(data)


class NetworkedLine(Line):
    """A faulty line that also loses the bytes of each datagram that its network loses."""

    def __init__(
        self, settings: LineSettings, direction: int, bearers: int = 1, fec: bool = False, keyed: bool = False
    ) -> None:
        super().__init__(settings, direction, bearers)
        self.direction, self.bearers = direction, bearers
        faulty, tick_bytes = settings.loss or settings.reorder_ms, bearers * TICK_FRAMES * FRAME_BYTES
        self._wire_kbps = wire_kbps(bearers, keyed)
        self._link = _Link(settings, direction, tick_bytes, fec) if faulty else None

    def carry(self, data: bytes) -> list[Run]:
        runs = super().carry(data)
        if not self._link:
            return runs
        self._link.settle(self.position)
        gaps, kept = self._link.gaps, []
        for start, run in runs:
            done, end = start, start + len(run)
            while gaps and gaps[0][0] < end:
                if done < gaps[0][0]:
                    kept.append(Run(done, run[done - start : gaps[0][0] - start]))
                done = max(done, gaps[0][1])
                if done > end:
                    break
                gaps.popleft()
            if done < end:
                kept.append(Run(done, run[done - start :]))
        return kept

    def figures(self) -> Figures:
        """`wire_kbps` is the rate on an IPv4 network. A parity datagram is about as long as any other."""
        shares = self._datagram_shares()
        return {**shares, "wire_kbps": self._wire_kbps * (1 + shares["parity_datagram_share"])}

    def _datagram_shares(self) -> dict[str, float]:
        """Each is a share of the datagrams of line bytes that were sent."""
        names = (
            "lost_datagram_share",
            "mended_datagram_share",
            "reordered_datagram_share",
            "parity_datagram_share",
        )
        if not self._link:
            return dict.fromkeys(names, 0.0)
        sent, *counts = (new - old for old, new in zip(self._link.at_start, self._link.counts(), strict=True))
        return {name: count / max(sent, 1) for name, count in zip(names, counts, strict=True)}
