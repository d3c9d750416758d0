"""What a node is told to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from vadmux.config.node import LiveNodeOptions
from vadmux.config.option import changed
from vadmux.config.trunk import is_trunk
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.media.files import FileName
from vadmux.node.rtp.settings import RtpSettings
from vadmux.packet_trunk.choice import choose_plan
from vadmux.packet_trunk.link.medium import MTU, UDP, Medium
from vadmux.packet_trunk.plan import PacketPlan
from vadmux.transport.address import Address, parse_address
from vadmux.trunk.plan import TrunkPlan
from vadmux.voice import VoiceSettings

MAX_RECORDINGS = 64


@dataclass(frozen=True, kw_only=True)
class NodeSettings(LiveNodeOptions):
    """The settings of a live node: its declared options, and those that only a program can give."""

    voice: VoiceSettings = field(default_factory=VoiceSettings)
    key: bytes | str | None = field(default=None, repr=False)
    # Whether connections and audio that nothing else takes are held for `accept` and `heard`.
    holds_for_caller: bool = True
    # Format 3's floor, which is any rate for the whole line. `voice` can hold only that of bit stealing.
    data_floor_kbps: float = 0
    # What format 3 pays for. `dial` and `answer` take it from the link's address.
    medium: Medium = field(default=Medium(UDP), repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data_floor_kbps and self.line_kbps is None:
            raise VadmuxError(f"without {setting('line_kbps')}, give {setting('data_floor_kbps')} in `voice`")
        if plan := self.plan:
            require_range("the number of talkers to save", len(self.recordings), 0, MAX_RECORDINGS)
            for talker, _ in self.recordings:
                require_range("the talker to save", talker, 0, plan.talkers - 1)

    @cached_property
    def plan(self) -> TrunkPlan | PacketPlan | None:
        if not is_trunk(self.talkers, self.bearers, self.line_kbps):
            return None
        medium = replace(self.medium, mtu=min(self.mtu or MTU, self.medium.mtu))
        return choose_plan(self, medium, bool(self.key))

    @property
    def key_bytes(self) -> bytes:
        return self.key.encode() if isinstance(self.key, str) else self.key or b""

    @property
    def recordings(self) -> Sequence[tuple[int, FileName]]:
        return [(0, self.audio_out)] if self.audio_out else self.save

    @property
    def rtp(self) -> RtpSettings:
        ports = self.address("rtp_listen"), self.address("rtp_out")
        return RtpSettings(
            *ports, self.rtp_codec, self.rtp_symmetric, self.rtp_event_type, self.rtp_out_events
        )

    def address(self, name: str, any_port: bool = False) -> Address | None:
        given = getattr(self, name)
        return None if given is None else parse_address(given, setting(name), any_port)

    def given(self, *names: str) -> list[str]:
        """Those of these options that are not at their defaults."""
        return [name for name in changed(self) if name in names]

    def refuse(self, why: str, *names: str) -> None:
        """Refuse the first of these settings that was given."""
        for name in self.given(*names):
            raise VadmuxError(f"{setting(name)} {why}")
