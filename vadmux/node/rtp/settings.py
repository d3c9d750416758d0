"""A node's RTP options."""

from dataclasses import dataclass

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.transport.address import Address

PORT_STEP = 2


@dataclass(frozen=True)
class RtpSettings:
    """The addresses and formats of a node's RTP. Channel k is at each address's port + 2k."""

    listen: Address | None = None
    out: Address | None = None
    codec: str = "pcmu"
    symmetric: bool = False
    event_type: int = 101
    events_out: bool = False

    def __post_init__(self) -> None:
        require_range(setting("rtp_event_type"), self.event_type, 96, 127)
        if self.symmetric and not self.listen:
            raise VadmuxError(f"{setting('rtp_symmetric')} needs {setting('rtp_listen')}")
        if self.events_out and not self.sends:
            raise VadmuxError(
                f"{setting('rtp_out_events')} needs {setting('rtp_out')} or {setting('rtp_symmetric')}"
            )

    @property
    def sends(self) -> bool:
        return self.symmetric or self.out is not None

    def check_ports(self, talkers: int) -> None:
        for name, address in ("rtp_listen", self.listen), ("rtp_out", self.out):
            if address and (last := address.port + PORT_STEP * (talkers - 1)) > 65535:
                raise VadmuxError(
                    f"{setting(name)} leaves no room for {talkers} talkers: the last would be at port {last}"
                )
