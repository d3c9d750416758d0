"""Forward error correction (FEC) at one end of a trunk.

The far end's capabilities say whether it can correct errors, so a trunk sends probes only when they do not
get through. The error report is a field of the extended assignment message. A basic message reports that the
line is clean.
"""

from vadmux.trunk.align import Periods
from vadmux.trunk.capabilities import CORRECTS_ERRORS, Capabilities
from vadmux.trunk.coded_align import CodedAligner
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.control import ERROR_RATE, PARITY
from vadmux.trunk.fec_encoder import FecEncoder
from vadmux.trunk.plan import PERIOD_RATE, TrunkPlan
from vadmux.trunk.sender import NO_PARITY, FecFields
from vadmux.units import Bytes
from vadmux.wire.fec.adaptation import Adaptation

_CAPABILITY_WAIT_PERIODS = PERIOD_RATE // 5


class TrunkCorrection:
    """The FEC of one end of a trunk, which chooses the level, encodes, and reads the far end's reports."""

    def __init__(self, plan: TrunkPlan, capabilities: Capabilities) -> None:
        self.plan, self._capabilities = CodedPlan.of(plan), capabilities
        self.adaptation, self._fec_encoder = Adaptation(max(self.plan.layouts)), FecEncoder(self.plan)
        self.aligner = CodedAligner(self.plan, self._fec_encoder, self.adaptation.meter)
        self._fec_level = 0

    def choose(self, periods: int) -> FecFields:
        """Choose the one FEC level at which the next so many periods are sent."""
        adaptation = self.adaptation
        if adaptation.far_end == "unknown" and not adaptation.probing:
            adaptation.ask(after=_CAPABILITY_WAIT_PERIODS)
        self._fec_level = fec_level = max((adaptation.next_level() or 0 for _ in range(periods)), default=0)
        if not fec_level and (adaptation.far_end != "corrects" or not adaptation.report):
            return NO_PARITY
        return FecFields(fec_level, adaptation.report, self.plan.by_fec_level[fec_level])

    def encode(self, lines: Bytes) -> bytes:
        """FEC-encode [period, byte] at the level last chosen."""
        fec_level = self._fec_level
        for _ in lines:
            self.adaptation.count_parity(self._fec_encoder.parity_share(fec_level))
        return (
            b"".join([self._fec_encoder.encode(fec_level, line) for line in lines])
            if fec_level
            else lines.tobytes()
        )

    def hear(self, periods: Periods, announced: bool) -> None:
        """Read the far end's reports. `announced` is whether it sent its plan, as it does when it starts."""
        adaptation, capabilities = self.adaptation, self._capabilities
        if announced:
            adaptation.forget()
        for fec_level, report in periods.fields[periods.trusted][:, [PARITY, ERROR_RATE]].tolist():
            if fec_level or capabilities.far & CORRECTS_ERRORS:
                adaptation.hear(report)
                adaptation.far_level = fec_level
            elif capabilities.heard:
                adaptation.hear_refusal()
