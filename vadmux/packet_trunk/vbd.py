"""Why a fax or modem on a format 3 trunk cannot have ADPCM at the full rate, without which it fails."""

from vadmux.codec.adpcm_packets import AdpcmCodec
from vadmux.codec.base import packet_bytes
from vadmux.errors import setting
from vadmux.packet_trunk.plan import PacketPlan


def why_vbd_fails(plan: PacketPlan, admitted: int, allowed_kbps: float) -> str:
    """`admitted` channels of voice-band data have the full rate already."""
    needed_kbps = plan.medium.kbps(1000 * plan.vbd_bytes / plan.period_ms)
    too_long = packet_bytes(AdpcmCodec.max_kbps, plan.period_ms) > plan.longest_packet_bytes
    if too_long and plan.room_beside(1):
        cause = f"{plan.period_ms} ms of that do not fit in a packet; give a shorter {setting('period_ms')}"
    elif not plan.most_vbd:
        cause = f"a line of {plan.line_kbps:g} kbps has no room for that beside its headers and other calls"
    elif admitted >= plan.most_vbd:
        cause = f"the line has room for only {plan.most_vbd} such, and others came first"
    elif allowed_kbps < plan.line_kbps:
        cause = f"the circuit has narrowed to {allowed_kbps:.0f} kbps"
    else:
        cause = "parity against the line's faults takes the room"
    return f"voice-band data needs {needed_kbps:.0f} kbps, and {cause}"
