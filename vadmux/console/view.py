"""What the console shows and controls: one node, the line, or in the demo all three."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from vadmux.node.elements import NetworkElement, nodes_among
from vadmux.node.relay import Relay
from vadmux.node.services import transfers
from vadmux.units import FRAME_RATE

if TYPE_CHECKING:
    from vadmux.node.endpoint import Node


class LineView(Protocol):
    """What differs between a call and a trunk."""

    def start_watching(self) -> None: ...
    def stop_watching(self) -> None: ...

    def frames(self) -> dict[str, object]:
        """What changes quickly, since the last look."""

    def status(self) -> dict[str, object]: ...
    def set_load(self, **changes: float) -> None: ...


def _line_view(talker: "Node", listener: "Node") -> LineView:
    # A link has no use for these, or for the kernels that they load.
    from vadmux.console.call_view import CallView
    from vadmux.console.trunk_view import TrunkView
    from vadmux.node.call import CallNode
    from vadmux.node.trunk.node import TrunkNode

    if isinstance(talker, TrunkNode) and isinstance(listener, TrunkNode):
        return TrunkView(talker, listener)
    assert isinstance(talker, CallNode) and isinstance(listener, CallNode)
    return CallView(talker, listener)


class View:
    """The user talks and sends at `talker`, and listens and receives at `listener`."""

    def __init__(self, elements: Sequence[NetworkElement]) -> None:
        nodes = nodes_among(elements)
        self.role = elements[0].role if len(elements) == 1 else "demo"
        self.talker = nodes[0] if nodes else None
        self.listener = nodes[-1] if nodes else None
        self.relay = next((element for element in elements if isinstance(element, Relay)), None)
        self.line = _line_view(nodes[0], nodes[-1]) if nodes else None
        for node in nodes:
            node.desk = transfers.TransferDesk(node.end.data)

    def status(self) -> dict[str, object]:
        status: dict[str, object] = {"role": self.role}
        if self.talker and self.listener and self.line:
            status |= {
                "call": _call(self.talker, self.listener) | self.line.status(),
                "post": _transfers(self.talker, self.listener),
            }
        if relay := self.relay:
            flipped = sum(direction.line.counters.bit_errors for direction in relay.directions.values())
            settings = relay.line_settings
            status["line"] = {
                "ber": settings.ber,
                "delay_ms": settings.delay_ms,
                "bit_errors": flipped,
                "up": relay.ready,
            }
        return status


def _problem(talker: "Node", listener: "Node") -> str | None:
    overloaded = talker.overload.overloaded or listener.overload.overloaded
    overload = "this node is overloaded, and is dropping audio" if overloaded else None
    return next(
        filter(None, [listener.end.problem, *(each.failure for each in listener.recorders), overload]), None
    )


def _call(talker: "Node", listener: "Node") -> dict[str, object]:
    sending, hearing = talker.end.recent_rates(), listener.end.recent_rates()
    return {
        "in_sync": listener.end.in_sync,
        "sync_losses": listener.end.sync_losses,
        "problem": _problem(talker, listener),
        "detector": talker.settings.voice.detector,
        "speech_share": min(1, sending.speech_frames / FRAME_RATE),
        "sent_bps": 8 * sending.bytes_sent,
        "received_bps": 8 * hearing.bytes_delivered,
        "retransmissions": talker.end.data.counters.retransmissions,
        "data_wait_s": talker.end.data.wait_s,
        "data_floor_kbps": talker.settings.voice.data_floor_kbps,
    }


def _transfers(talker: "Node", listener: "Node") -> dict[str, object]:
    assert talker.desk and listener.desk
    return {
        "max_file_bytes": transfers.MAX_FILE_BYTES,
        "sent": [_describe(transfer) for transfer in talker.desk.sent],
        "received": [_describe(transfer) for transfer in listener.desk.received if transfer.size is not None],
    }


def _describe(transfer: transfers.Transfer) -> dict[str, object]:
    return {
        "number": transfer.number,
        "name": transfer.shown_name,
        "size": transfer.size,
        "state": transfer.state,
        "held": len(transfer.content),
        "delivered": max(transfer.stream.bytes_acknowledged - transfer.header_bytes, 0),
        "text": transfer.content.decode(errors="replace") if transfer.name is None else None,
    }
