"""A node's RTP options."""

from dataclasses import dataclass

from vadmux.errors import VadmuxError, require_range
from vadmux.node.address import Address

PORT_STEP = 2


@dataclass(frozen=True)
class RtpSettings:
    """Talker k is at each address's port + 2k."""

    listen: Address | None = None
    out: Address | None = None
    codec: str = "pcmu"
    symmetric: bool = False
    event_type: int = 101
    events_out: bool = False

    def __post_init__(self) -> None:
        require_range("--rtp-event-type", self.event_type, 96, 127)
        if self.symmetric and not self.listen:
            raise VadmuxError("--rtp-symmetric needs --rtp-listen")
        if self.events_out and not self.sends:
            raise VadmuxError("--rtp-out-events needs --rtp-out or --rtp-symmetric")

    @property
    def sends(self) -> bool:
        return self.symmetric or self.out is not None

    def check_ports(self, talkers: int) -> None:
        for flag, address in ("--rtp-listen", self.listen), ("--rtp-out", self.out):
            if address and (last := address.port + PORT_STEP * (talkers - 1)) > 65535:
                raise VadmuxError(
                    f"{flag} leaves no room for {talkers} talkers: the last would be at port {last}"
                )
