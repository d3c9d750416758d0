"""What a node is told to do."""

from dataclasses import dataclass, field

from vadmux.errors import require_range, setting
from vadmux.media.resampler import HIGHEST_RATE, LOWEST_RATE
from vadmux.node.address import Address
from vadmux.node.rtp.settings import RtpSettings
from vadmux.voice import VoiceSettings


@dataclass(frozen=True)
class NodeSettings:
    link: Address
    dialler: bool
    voice: VoiceSettings = field(default_factory=VoiceSettings)
    key: bytes | None = None
    allow_no_key: bool = False
    audio: str | None = None
    channel: int | None = None
    raw_rate: int | None = None
    encoding: str | None = None
    loop: bool = False
    audio_out: str | None = None
    raw_out_rate: int | None = None
    keeps_recordings: bool = True
    rtp: RtpSettings = field(default_factory=RtpSettings)
    data_listen: Address | None = None
    data_connect: Address | None = None
    give_up_s: float = 45
    join_s: float = 60

    def __post_init__(self) -> None:
        require_range(setting("give_up_seconds"), self.give_up_s, 1, 1e8)
        require_range(setting("join_seconds"), self.join_s, 1, 1e8)
        if self.raw_out_rate is not None:
            require_range(setting("raw_out_rate"), self.raw_out_rate, LOWEST_RATE, HIGHEST_RATE)
