"""Audio with no header that FFmpeg can use: telephone files, raw PCM, and the inside of a big-endian WAV."""

import re
import struct
from pathlib import PurePath
from typing import NamedTuple

from vadmux.errors import VadmuxError, require_range, setting
from vadmux.limits import HIGHEST_RATE, LOWEST_RATE
from vadmux.media.chunks import chunks
from vadmux.media.source import Source


class SampleEncoding(NamedTuple):
    """The encoding of a headerless audio file.

    It has FFmpeg's name for the codec, the rate in Hz, and the bytes and samples of the smallest whole block.
    """

    codec: str
    rate: int
    block_bytes: int = 1
    block_samples: int = 1
    channels: int = 1


_LINEAR_RATES = {"": 8000, "44": 44_100} | {str(khz): 1000 * khz for khz in (8, 12, 16, 24, 32, 48, 96, 192)}
# By the encoding's name, which is also the suffix.
ENCODINGS = {
    **dict.fromkeys(("ul", "ulaw", "ulw", "mu", "mulaw", "pcmu", "g711u"), SampleEncoding("pcm_mulaw", 8000)),
    **dict.fromkeys(("al", "alaw", "alw", "pcma", "g711a"), SampleEncoding("pcm_alaw", 8000)),
    **dict.fromkeys(("g722", "722"), SampleEncoding("g722", 16_000, 1, 2)),
    "gsm": SampleEncoding("gsm", 8000, 33, 160),
    **{
        name + khz: SampleEncoding("pcm_s16le", rate, 2)
        for name in ("sln", "slin")
        for khz, rate in _LINEAR_RATES.items()
    },
}
USUAL_NAMES = "ulaw, alaw, gsm, g722, sln or sln16"
# A file that starts with one of these has a header, whatever its suffix.
_HEADER = re.compile(rb"(RIFF|RIFX|RF64)....WAVE|FORM....AIF|\.snd\0|NIST_1A|fLaC|OggS\0|caff\0", re.DOTALL)
_EXTENSIBLE = 0xFFFE
_BIG_ENDIAN_CODECS = {(1, 1): "pcm_u8", (6, 1): "pcm_alaw", (7, 1): "pcm_mulaw"}
_BIG_ENDIAN_CODECS |= {(1, size): f"pcm_s{8 * size}be" for size in (2, 3, 4, 8)}
_BIG_ENDIAN_CODECS |= {(3, size): f"pcm_f{8 * size}be" for size in (4, 8)}


def named_encoding(name: str) -> SampleEncoding:
    if encoding := ENCODINGS.get(re.sub(r"[-_.]", "", name.lower())):
        return encoding
    raise VadmuxError(f"there is no encoding {name!r}; choose from {USUAL_NAMES}")


def headerless_encoding(
    source: Source, path: PurePath, name: str | None, rate: int | None
) -> SampleEncoding | None:
    """The encoding that the user named, or else the suffix's, or else 16-bit PCM if a rate is given."""
    if name is not None:
        encoding = named_encoding(name)
        if _HEADER.match(source.peek(0, 12)):
            raise VadmuxError(f"{path} has a header that names its encoding; leave out {setting('encoding')}")
    elif path.suffix[1:].lower() in ENCODINGS and not _HEADER.match(source.peek(0, 12)):
        encoding = named_encoding(path.suffix)
    elif rate is not None:
        encoding = ENCODINGS["sln"]
    else:
        return None
    if rate is None:
        return encoding
    require_range("the raw sample rate", rate, LOWEST_RATE, HIGHEST_RATE)
    if encoding.block_samples > 1 and rate != encoding.rate:
        raise VadmuxError(f"{encoding.codec} audio is always at {encoding.rate} Hz, not {rate}")
    return encoding._replace(rate=rate)


def big_endian_encoding(source: Source, name: str) -> SampleEncoding:
    """The encoding in a RIFX file's header. FFmpeg would take that file's samples for little-endian ones."""
    start = next((start for chunk, start, _ in chunks(source) if chunk == b"fmt "), 0)
    header = source.peek(start, 28).ljust(28, b"\0")
    tag, channels, rate, _, block_bytes = struct.unpack_from(">HHIIH", header)
    if tag == _EXTENSIBLE:  # writers differ on whether the first 16 or 32 bits of the GUID are swapped
        tag = max(header[24:28])
    if not (start and channels and (codec := _BIG_ENDIAN_CODECS.get((tag, block_bytes // channels)))):
        raise VadmuxError(
            f"{name} is a big-endian WAV file that is damaged or compressed; convert it with sox"
        )
    return SampleEncoding(codec, rate, block_bytes, 1, channels)
