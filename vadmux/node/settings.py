"""What a node is told to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from vadmux.config.node import LiveNodeOptions
from vadmux.config.option import changed
from vadmux.errors import VadmuxError, require_range, setting
from vadmux.media.files import FileName
from vadmux.node.rtp.settings import RtpSettings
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

    def __post_init__(self) -> None:
        super().__post_init__()
        if plan := self.plan:
            require_range("the number of talkers to save", len(self.recordings), 0, MAX_RECORDINGS)
            for talker, _ in self.recordings:
                require_range("the talker to save", talker, 0, plan.talkers - 1)

    @property
    def plan(self) -> TrunkPlan | None:
        if self.talkers is None and self.bearers is None:
            return None
        if self.talkers is None or self.bearers is None:
            raise VadmuxError(f"a trunk needs both {setting('talkers')} and {setting('bearers')}")
        return TrunkPlan(self.talkers, self.bearers, self.bit_dropping)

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
