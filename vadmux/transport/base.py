"""The interface between a node and whatever carries its line."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from vadmux.link.counters import DatagramStats
from vadmux.link.session import Arrival
from vadmux.transport.address import Address


class TransportStats(NamedTuple):
    """What a transport has counted. `refused` has the datagrams that it would not take, by reason."""

    datagrams: DatagramStats
    refused: dict[str, int]


class Transport(ABC):
    """Carries the line's bytes between two nodes.

    The node's clock calls `send` and `receive`, so they must not wait. Times are `time.perf_counter`'s.
    Whoever opened it closes it.
    """

    @property
    @abstractmethod
    def address(self) -> Address:
        """Where it listens, or what it dials."""

    @property
    @abstractmethod
    def waiting_for(self) -> str | None:
        """What keeps it from being connected, in words that follow "waiting for". None while it is."""

    @abstractmethod
    async def run(self) -> None:
        """Do what must wait, such as finding the far end again. The node cancels it when it stops."""

    @abstractmethod
    def send(self, data: bytes, now: float) -> None:
        """Send the line's next bytes. Those that cannot be sent are lost."""

    @abstractmethod
    def receive(self, now: float) -> list[Arrival]:
        """The bytes that have come since the last call, in order, with the gaps between them."""

    @abstractmethod
    def stats(self, now: float) -> TransportStats:
        """A snapshot of its counters."""

    @abstractmethod
    def close(self) -> None:
        """Give up its socket or device."""
