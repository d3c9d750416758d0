"""Changes the settings of a node that has calls."""

import asyncio
import dataclasses
from collections.abc import Mapping
from typing import Any

from vadmux.api.node_options import NodeOptions
from vadmux.errors import VadmuxError, setting
from vadmux.node.fallbacks import guard_policy
from vadmux.node.kernels import warm_up
from vadmux.node.node import Node
from vadmux.packet_trunk.terminal import PacketTrunkTerminal
from vadmux.trunk.base import Trunk
from vadmux.trunk.policy import Sharing

_OF_SIP = (
    *("sip_peer", "sip_allow", "sip_users", "sip_register"),
    *("sip_auth_user", "sip_from_user", "sip_password", "sip_require_srtp"),
)


def changeable(node: Node) -> list[str]:
    """The settings that this node can change while it runs."""
    is_trunk = isinstance(node.terminal, Trunk)
    return [
        *("policy", "max_wait_ms") * is_trunk,
        *("admit_overload",) * bool(node.calls),
        *("admit_freezeout",) * bool(node.calls and is_trunk),
        *("line_kbps",) * isinstance(node.terminal, PacketTrunkTerminal),
        *_OF_SIP * bool(node.sip_address),
    ]


async def reconfigure(node: Node, values: Mapping[str, Any]) -> list[str]:
    """Give `changeable` settings these values, and name those that changed. An error changes nothing.

    The file of SIP users is read again, even if its name is the same.
    """
    old, terminal = node.settings, node.terminal
    assert isinstance(old, NodeOptions)
    # The far end knows the period, so a new rate must not choose another.
    period = {"period_ms": terminal.plan.period_ms} if isinstance(terminal, PacketTrunkTerminal) else {}
    new = await asyncio.to_thread(_checked, old, {**values, **period})
    changed = [name for name in values if getattr(old, name) != getattr(new, name)]

    if isinstance(terminal, Trunk) and {"policy", "max_wait_ms"} & set(changed):
        terminal.share_by(Sharing(guard_policy(new.policy, node.health), new.max_wait_ms))
    if isinstance(terminal, PacketTrunkTerminal) and new.line_kbps and "line_kbps" in changed:
        terminal.set_line_kbps(new.line_kbps)
    if node.calls:
        node.calls.limit_freezeout(new.admit_freezeout)
        if node.sip_address and new.sip != old.sip:
            node.calls.reconfigure_gateway(new.sip)
            changed += ["sip_users"] * (new.sip.users != old.sip.users and "sip_users" not in changed)
    node.settings = new
    return changed


def _checked(old: NodeOptions, values: dict[str, Any]) -> NodeOptions:
    """It reads files and may compile kernels, so it is run on a thread."""
    new = dataclasses.replace(old, **values)
    if new.line_kbps and new.data_floor_kbps > new.line_kbps:
        raise VadmuxError(
            f"{setting('line_kbps')} is under {setting('data_floor_kbps', new.data_floor_kbps)}"
        )
    if (new.policy, new.max_wait_ms) != (old.policy, old.max_wait_ms):
        warm_up(new)
    return new
