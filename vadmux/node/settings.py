"""What a node is told to do."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.media.files import FileName
from vadmux.media.resampler import HIGHEST_RATE, LOWEST_RATE
from vadmux.node.rtp.settings import RtpSettings
from vadmux.transport.address import Address, AddressLike, parse_address
from vadmux.trunk.plan import TrunkPlan
from vadmux.trunk.policy import FIFO
from vadmux.voice import VoiceSettings

MAX_RECORDINGS = 64


@dataclass(frozen=True, kw_only=True)
class NodeSettings:
    voice: VoiceSettings = field(default_factory=VoiceSettings)
    echo_cancel: bool = False
    talkers: int | None = None
    bearers: int | None = None
    bit_dropping: bool = False
    policy: str = FIFO
    max_wait_ms: float = 0
    key: bytes | str | None = field(default=None, repr=False)
    allow_no_key: bool = False
    encrypt: bool = False
    audio: FileName | None = None
    loop: bool = False
    channel: int | None = None
    raw_rate: int | None = None
    encoding: str | None = None
    audio_out: FileName | None = None
    save: Sequence[tuple[int, FileName]] = ()
    raw_out_rate: int | None = None
    rtp_listen: AddressLike | None = None
    rtp_out: AddressLike | None = None
    rtp_codec: str = "pcmu"
    rtp_symmetric: bool = False
    rtp_event_type: int = 101
    rtp_out_events: bool = False
    sip_listen: AddressLike | None = None
    data_listen: AddressLike | None = None
    data_connect: AddressLike | None = None
    # Whether connections and audio that nothing else takes are held for `accept` and `heard`.
    holds_for_caller: bool = True
    give_up_seconds: float = 45
    join_seconds: float = 60

    def __post_init__(self) -> None:
        require_range(setting("give_up_seconds"), self.give_up_seconds, 1, 1e8)
        require_range(setting("join_seconds"), self.join_seconds, 1, 1e8)
        if self.raw_out_rate is not None:
            require_range(setting("raw_out_rate"), self.raw_out_rate, LOWEST_RATE, HIGHEST_RATE)
        if plan := self.plan:
            sources = f"{setting('speech')} or {setting('rtp_listen')}"
            self.refuse(f"is for one call; a trunk takes {sources}", "audio", "loop")
            self.refuse(f"is for one call; a trunk takes {setting('save')}", "audio_out")
            require_range("the number of talkers to save", len(self.recordings), 0, MAX_RECORDINGS)
            for talker, _ in self.recordings:
                require_range("the talker to save", talker, 0, plan.talkers - 1)
        else:
            self.refuse_for_a_call("bit_dropping", "policy", "max_wait_ms", "save")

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
        return [name for name in names if getattr(self, name) not in (getattr(type(self), name), [])]

    def refuse(self, why: str, *names: str) -> None:
        """Refuse the first of these settings that was given."""
        for name in self.given(*names):
            raise VadmuxError(f"{setting(name)} {why}")

    def refuse_for_a_call(self, *names: str) -> None:
        self.refuse(f"needs {setting('talkers')} and {setting('bearers')}", *names)
