"""What a process runs. The link has no use for the speech kernels, so it must not import `Node`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

from vadmux.node.link.relay import Relay

if TYPE_CHECKING:
    from vadmux.node.endpoint import Node

Part: TypeAlias = "Node | Relay"


def nodes_among(parts: Sequence[Part]) -> list["Node"]:
    return [part for part in parts if not isinstance(part, Relay)]
