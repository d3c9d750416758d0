"""What a process runs. The link has no use for the speech kernels, so it must not import `Node`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

from vadmux.node.relay import Relay

if TYPE_CHECKING:
    from vadmux.node.endpoint import Node

NetworkElement: TypeAlias = "Node | Relay"


def nodes_among(elements: Sequence[NetworkElement]) -> list["Node"]:
    return [element for element in elements if not isinstance(element, Relay)]
