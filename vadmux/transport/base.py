"""The interface between a node and whatever carries its line."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

from vadmux.link.counters import DatagramStats
from vadmux.link.session import Arrival as Arrival  # part of this interface
from vadmux.terminal import Sent
from vadmux.transport.address import Address
from vadmux.transport.wire import WireStats

if TYPE_CHECKING:
    from vadmux.packet_trunk.link.session import PacketLink


class TransportStats(NamedTuple):
    """What a transport has counted. `refused` has the datagrams that it would not take, by reason."""

    datagrams: DatagramStats
    refused: dict[str, int]
    wire: WireStats


class Transport(ABC):
    """Carries the line's bytes between two nodes.

    The node's clock calls `send` and `receive`, so they must not wait. Times are `time.perf_counter`'s.
    Whoever opened it closes it.
    """

    # In trunk format 3, the link whose packets it carries. The node's terminal is given the same one.
    packet_link: "PacketLink | None" = None

    @property
    @abstractmethod
    def address(self) -> Address:
        """Where it listens, or what it dials. A serial port has its device as the host, and port 0."""

    @property
    @abstractmethod
    def waiting_for(self) -> str | None:
        """What keeps it from being connected, in words that follow "waiting for". None while it is."""

    @property
    def problem(self) -> str | None:
        """How the two ends disagree, where the transport can tell and the terminal cannot."""
        return None

    @property
    @abstractmethod
    def cost(self) -> str:
        """What it puts on the wire, in words that follow "sends"."""

    @property
    def size_advice(self) -> str:
        """A clause to add to a complaint of loss, if its datagrams are longer than some paths carry."""
        return ""

    def note_read_late(self, seconds: float) -> None:  # noqa: B027
        """Be told how long after the tick's time `receive` returned, for a link that times its arrivals."""

    def backlog_bytes(self, now: float) -> float:
        """What it has been given that the line cannot have carried yet, for a terminal that can make way."""
        return 0

    @abstractmethod
    async def run(self) -> None:
        """Do what must wait, such as finding the far end again. The node cancels it when it stops."""

    @abstractmethod
    def send(self, sent: Sent, now: float) -> None:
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
