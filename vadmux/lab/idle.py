"""Settings that can change no figure of a call or a trunk, whatever their value, each with the reason."""

from typing import TYPE_CHECKING

from vadmux.errors import setting
from vadmux.line import LineSettings

if TYPE_CHECKING:  # a link has no use for the coder
    from vadmux.voice import VoiceSettings


def idle_in_voice(voice: "VoiceSettings", has_data: bool) -> dict[str, str]:
    idle = {}
    if voice.detector == "always":
        idle["hangover_ms"] = "the detector 'always' finds no pauses"
    if not has_data:
        idle["data_floor_kbps"] = "there is no data to lend bits to"
    return idle


def idle_on_line(line: LineSettings, seconds: float) -> dict[str, str]:
    idle = {}
    if not line.burst_rate:
        idle["burst_ms"] = f"there are no bursts without {setting('burst_rate')}"
    if not line.burst_ms:
        idle["burst_rate"] = "the bursts have no length"
    if line.outages and not any(length and at_s < seconds for at_s, length in line.outages):
        idle["outages"] = "none falls within the run"
    return idle
