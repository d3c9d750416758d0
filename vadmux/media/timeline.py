"""Gaps and offsets in a container's timestamps. They become silence, so that labels keep their times."""

from collections.abc import Callable

import av
from av.container import InputContainer

from vadmux.errors import VadmuxError

LONGEST_GAP_S, MOST_SILENCE_S = 600, 3600
_STAMPED = {"matroska", "mov", "ogg", "flv", "mpegts", "mpeg", "avi", "asf", "flac"}
# These formats count time from zero. In the others it starts wherever the broadcast or recorder happened to
# be.
_FROM_ZERO = {"matroska", "mov", "avi"}
_TOLERANCE_S = 0.015
# These stamp a packet only to within its length, which varies.
_LOOSE_CODECS, _LOOSE_TOLERANCE_S = ("vorbis", "wma"), 0.3
# After a longer step back, as where two recordings were joined, time counts from there.
_RESTART_S = 0.5


class Timeline:
    """Follows an audio stream's timestamps, and finds the gaps between its frames."""

    def __init__(self, container: InputContainer, name: str, warn: Callable[[str], None]) -> None:
        kind, stream = container.format.name.partition(",")[0], container.streams.audio[0]
        self._name, self._warn = name, warn
        self._stamped = kind in _STAMPED
        self._is_loose = stream.codec_context.name.startswith(_LOOSE_CODECS)
        # When the next frame should start. The first frame of a lone stream decides that itself.
        self._due: float | None = None
        if kind in _FROM_ZERO:
            self._due = 0.0
        elif container.start_time is not None and len(container.streams) > 1:
            self._due = container.start_time / av.time_base
        self._started = False
        self._filled = self._longest_frame = 0.0

    def silence_before(self, frame: av.AudioFrame, position_s: float) -> float:
        """The seconds that are missing before a frame, which is to play at `position_s` otherwise."""
        due = frame.time if self._due is None else self._due
        if not self._stamped or due is None:
            return 0.0
        gap, length = 0.0 if frame.time is None else frame.time - due, frame.samples / frame.sample_rate
        self._longest_frame = max(self._longest_frame, length)
        tolerance = (
            min(max(2 * self._longest_frame, 0.05), _LOOSE_TOLERANCE_S) if self._is_loose else _TOLERANCE_S
        )
        self._due = due + length + (0 if -_RESTART_S < gap <= tolerance else gap)
        is_first, self._started = not self._started, True
        if gap <= tolerance:
            return 0.0
        if is_first and gap > LONGEST_GAP_S:
            self._warn(f"starts at {gap:.0f} s on its own clock; times here count from its first sample")
            return 0.0
        self._filled += gap
        if gap > LONGEST_GAP_S or self._filled > MOST_SILENCE_S:
            raise VadmuxError(
                f"{self._name} has a gap of {gap:.0f} s in its timestamps at {position_s:.1f} s; "
                f"the limit is {LONGEST_GAP_S} s for one gap and {MOST_SILENCE_S} s for all. "
                "`ffmpeg -i IN OUT.wav` closes them"
            )
        if not is_first:
            self._warn("has gaps in its timestamps; they are filled with silence")
        return gap
