"""Error correction at one end of a trunk.

Whether the far end can correct errors is in its offer, so a trunk sends probes only when no offer gets
through. The report is a field of the long word. A plain word reports that the line is clean.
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

_OFFER_PERIODS = PERIOD_RATE // 5


class TrunkCorrection:
    def __init__(self, plan: TrunkPlan, capabilities: Capabilities) -> None:
        self.plan, self._capabilities = CodedPlan.of(plan), capabilities
        self.adaptation, self._fec_encoder = Adaptation(max(self.plan.layouts)), FecEncoder(self.plan)
        self.aligner = CodedAligner(self.plan, self._fec_encoder, self.adaptation.meter)
        self._strength = 0

    def choose(self, periods: int) -> FecFields:
        """For all of the next so many periods."""
        adaptation = self.adaptation
        if adaptation.far_end == "unknown" and not adaptation.probing:
            adaptation.ask(after=_OFFER_PERIODS)
        self._strength = strength = max((adaptation.next_level() or 0 for _ in range(periods)), default=0)
        if not strength and (adaptation.far_end != "corrects" or not adaptation.report):
            return NO_PARITY
        return FecFields(strength, adaptation.report, self.plan.by_strength[strength])

    def seal(self, lines: Bytes) -> bytes:
        """At the strength last chosen."""
        strength = self._strength
        for _ in lines:
            self.adaptation.count_parity(self._fec_encoder.parity_share(strength))
        return (
            b"".join([self._fec_encoder.seal(strength, line) for line in lines])
            if strength
            else lines.tobytes()
        )

    def hear(self, periods: Periods, announced: bool) -> None:
        """`announced` is whether the far end sent its plan, as it does when it starts."""
        adaptation, capabilities = self.adaptation, self._capabilities
        if announced:
            adaptation.forget()
        for strength, report in periods.fields[periods.trusted][:, [PARITY, ERROR_RATE]].tolist():
            if strength or capabilities.far & CORRECTS_ERRORS:
                adaptation.hear(report)
                adaptation.far_level = strength
            elif capabilities.heard:
                adaptation.hear_refusal()
