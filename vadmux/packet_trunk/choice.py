"""Which trunk format the options ask for."""

from vadmux.config.trunk import TrunkOptions
from vadmux.errors import VadmuxError, setting
from vadmux.packet_trunk.codecs import find_codec
from vadmux.packet_trunk.link.medium import Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.trunk.plan import TrunkPlan


def choose_plan(options: TrunkOptions, medium: Medium, keyed: bool) -> TrunkPlan | PacketPlan:
    """The plan of a trunk on bearers, or of one in format 3. The latter pays for the medium and a key."""
    talkers, period_ms = options.talkers, options.period_ms or 0
    if talkers is not None and options.line_kbps is not None:
        return PacketPlan(talkers, options.line_kbps, find_codec(options.codec), period_ms, medium, keyed)
    if talkers is not None and options.bearers is not None:
        return TrunkPlan(talkers, options.bearers, options.bit_dropping)
    raise VadmuxError(
        f"a trunk needs both {setting('talkers')} and {setting('bearers')}, "
        f"or {setting('line_kbps')} in place of the latter"
    )
