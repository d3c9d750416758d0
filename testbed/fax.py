"""Fax machines, caller ID and bare modems from libspandsp, which know nothing of vadmux.

Each device is handed what it hears and gives what it says, in whole frames at 12 kHz. So its clock is the
samples, and a call runs as fast as the line between the devices.
"""

import ctypes
import ctypes.util
import subprocess
from difflib import SequenceMatcher
from functools import cache
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from PIL import Image

from vadmux import write_audio
from vadmux.codec.polyphase import BankResampler
from vadmux.media.audio import resample
from vadmux.units import FRAME_SAMPLES, SAMPLE_RATE, Flags, Samples

_RATE, _FULL_SCALE = 8000, 32768
_PAGE_WIDTH = 1728
_FAINTEST_CARRIER = 10 ** (-50 / 10)
_ONE_DIMENSIONAL, _TWO_DIMENSIONAL, _T6 = 2, 4, 8
# Indices in t30_stats_t, which is all ints.
_BIT_RATE, _STATUS, _STATS_SIZE = 0, 14, 32
_CALLER_ID_STANDARDS = {"Bell 202": 1, "V.23": 2}
_CALL_SETUP, _NUMBER_FIELD, _BAUDOT = 0x80, 2, 1
_FSK = ("V.21 low", "V.21 high", "V.23", "V.23 back", "Bell 103 low", "Bell 103 high", "Bell 202")
_TONES = {"CNG": 1, "CED": 2, "ANS": 3, "ANSam": 5, "Bell answer": 8, "calling tone": 9}
_FAST = {"V.27ter": ("v27ter", 4800), "V.29": ("v29", 9600), "V.17": ("v17", 14400)}
SIGNALS = (*_TONES, *(name for name in _FSK if name != "V.23 back"), *_FAST, "Baudot")

_GET_BIT = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_PUT_MESSAGE = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int)


class _FskSpec(ctypes.Structure):
    _fields_ = (("name", ctypes.c_char_p), ("figures", ctypes.c_int * 5))


@cache
def spandsp() -> Any:
    """The library, or None."""
    name = ctypes.util.find_library("spandsp")
    return name and ctypes.CDLL(name)


def _state(function: str, *arguments: object) -> ctypes.c_void_p:
    call = getattr(spandsp(), function)
    call.restype = ctypes.c_void_p
    return ctypes.c_void_p(call(*arguments))


def _made_by(function: str, state: ctypes.c_void_p, count: int) -> Samples:
    pcm = np.zeros(count, np.int16)
    getattr(spandsp(), function)(state, pcm.ctypes, count)
    return (pcm / _FULL_SCALE).astype(np.float32)


class _Telephone:
    """The base of a spandsp device, which resamples between its 8 kHz and the line's 12 kHz."""

    def __init__(self) -> None:
        self._down, self._up = BankResampler(1, SAMPLE_RATE, _RATE), BankResampler(1, _RATE, SAMPLE_RATE)

    def _hear(self, function: str, state: ctypes.c_void_p, samples: Samples) -> None:
        frames = np.pad(samples, (0, -len(samples) % FRAME_SAMPLES)).astype(np.float32)
        narrow = self._down.process(frames[:, None])[:, 0] * _FULL_SCALE
        pcm = narrow.round().clip(-_FULL_SCALE, _FULL_SCALE - 1).astype(np.int16)
        getattr(spandsp(), function)(state, pcm.ctypes, len(pcm))

    def _say(self, function: str, state: ctypes.c_void_p, count: int) -> Samples:
        return self._up.process(_made_by(function, state, count * _RATE // SAMPLE_RATE)[:, None])[:, 0]


def make_page(path: Path, rows: int, seed: int) -> Flags:
    """Writes a page of black runs, like lines of print, and gives its [row, pixel]."""
    random = np.random.default_rng(seed)
    page = (random.random((rows, _PAGE_WIDTH // 8)) < 0.06).repeat(8, axis=1)
    page[np.arange(rows) % 24 >= 16] = False
    # Tag 262 says that zero is white, as a fax has it.
    Image.fromarray(~page).save(path, compression="group3", dpi=(204, 98), tiffinfo={262: 0})
    return page


def rows_missing(page: Flags, path: Path) -> int:
    """How many of the page's rows the file does not have, or has wrong."""
    if not path.exists() or not path.stat().st_size:
        return len(page)
    with Image.open(path) as image:
        received = ~np.array(image)
    # A lost row moves the rest up, so they are matched in order.
    sent, got = ([row.tobytes() for row in each] for each in (page, received))
    rows = SequenceMatcher(None, sent, got, autojunk=False)
    return max(len(page), len(received)) - sum(block.size for block in rows.get_matching_blocks())


class Fax(_Telephone):
    """A T.30 fax machine.

    The caller sends the file, and the other end writes it. Both offer V.17 at 14,400 bit/s.
    """

    def __init__(self, path: Path, calling: bool, error_correction: bool) -> None:
        super().__init__()
        library, self._fax = spandsp(), _state("fax_init", None, calling)
        self._session = _state("fax_get_t30_state", self._fax)
        library.fax_set_transmit_on_idle(self._fax, True)
        library.t30_set_ecm_capability(self._session, error_correction)
        library.t30_set_supported_compressions(self._session, _ONE_DIMENSIONAL | _TWO_DIMENSIONAL | _T6)
        if calling:
            library.t30_set_tx_file(self._session, bytes(path), -1, -1)
        else:
            library.t30_set_rx_file(self._session, bytes(path), -1)

    @property
    def done(self) -> bool:
        return not spandsp().t30_call_active(self._session)

    def hear(self, samples: Samples) -> None:
        self._hear("fax_rx", self._fax, samples)

    def say(self, count: int) -> Samples:
        return self._say("fax_tx", self._fax, count)

    def hang_up(self) -> tuple[bool, int]:
        """Closes the file. Gives whether the machine says OK, and the bit rate that it came to."""
        stats = (ctypes.c_int * _STATS_SIZE)()
        spandsp().t30_get_transfer_statistics(self._session, stats)
        said_ok = self.done and stats[_STATUS] == 0
        spandsp().fax_free(self._fax)
        return said_ok, stats[_BIT_RATE]


def caller_id(standard: str, number: str) -> Samples:
    """The whole burst: channel seizure, marks and message."""
    library, message = spandsp(), (ctypes.c_uint8 * 256)()
    sender = _state("adsi_tx_init", None, _CALLER_ID_STANDARDS[standard])
    length = library.adsi_add_field(sender, message, -1, _CALL_SETUP, None, 0)
    length = library.adsi_add_field(sender, message, length, _NUMBER_FIELD, number.encode(), len(number))
    library.adsi_tx_put_message(sender, message, length)
    sound = _made_by("adsi_tx", sender, _RATE)
    library.adsi_tx_free(sender)
    return resample(np.trim_zeros(sound, "b"), _RATE, SAMPLE_RATE)


def numbers_read(standard: str, samples: Samples) -> list[str]:
    """What a caller ID display shows for this sound."""
    numbers: list[str] = []
    # The number comes after the message's type and length, and the field's.
    take = _PUT_MESSAGE(lambda _, message, size: numbers.append(ctypes.string_at(message, size)[4:].decode()))
    reader = _state("adsi_rx_init", None, _CALLER_ID_STANDARDS[standard], take, None)
    _Telephone()._hear("adsi_rx", reader, samples)
    spandsp().adsi_rx_free(reader)
    return numbers


def typed(text: str) -> Samples:
    """What a Baudot text telephone sends, at 45.45 baud."""
    sender = _state("v18_init", None, True, _BAUDOT, None, None)
    spandsp().v18_put(sender, text.encode(), -1)
    sound = np.concatenate([_made_by("v18_tx", sender, _RATE // 50) for _ in range(25 * len(text) + 50)])
    spandsp().v18_free(sender)
    return resample(np.trim_zeros(sound), _RATE, SAMPLE_RATE)


def text_read(samples: Samples) -> str:
    """What one shows for this sound. minimodem reads it."""
    # Unlike a telephone, it would read letters in the faintest hiss.
    carrier = np.convolve(samples**2, np.full(120, 1 / 120), "same") > _FAINTEST_CARRIER
    with TemporaryDirectory() as folder:
        write_audio(path := Path(folder) / "typed.wav", samples * carrier)
        done = subprocess.run(
            ["minimodem", "--rx", "--quiet", "--file", path, "tdd"], capture_output=True, check=True
        )
    return done.stdout.decode().strip()


def v22bis_call(seconds: float) -> list[Samples]:
    """What the answering and the calling modem send as they train each other and go on to random data."""
    random = Random(0)
    bits, ignore = _GET_BIT(lambda _: random.getrandbits(1)), _GET_BIT(lambda _: 0)
    ends = [_state("v22bis_init", None, 2400, 0, calling, bits, None, ignore, None) for calling in (0, 1)]
    blocks = []
    for _ in range(round(50 * seconds)):
        blocks.append([_made_by("v22bis_tx", end, _RATE // 50) for end in ends])
        for end, sound in zip(ends, reversed(blocks[-1]), strict=True):
            spandsp().v22bis_rx(end, (sound * _FULL_SCALE).astype(np.int16).ctypes, len(sound))
    assert [spandsp().v22bis_get_current_bit_rate(end) for end in ends] == [2400, 2400]
    return [resample(np.trim_zeros(side, "f"), _RATE, SAMPLE_RATE) for side in np.hstack(blocks)]


def modem_signal(name: str, seconds: float, seed: int = 0) -> Samples:
    """One of SIGNALS, from its first sample, with random data."""
    random = Random(seed)
    bits = _GET_BIT(lambda _: random.getrandbits(1))
    if name in _TONES:
        kind, state = "modem_connect_tones_tx", _state("modem_connect_tones_tx_init", None, _TONES[name])
    elif name in _FSK:
        spec = (_FskSpec * len(_FSK)).in_dll(spandsp(), "preset_fsk_specs")[_FSK.index(name)]
        kind, state = "fsk_tx", _state("fsk_tx_init", None, ctypes.byref(spec), bits, None)
    elif name in _FAST:
        kind = f"{_FAST[name][0]}_tx"
        state = _state(f"{kind}_init", None, _FAST[name][1], False, bits, None)
    else:
        return typed("THE QUICK BROWN FOX JUMPS OVER THE LAZY DOG GA")[: round(seconds * SAMPLE_RATE)]
    sound = np.concatenate([_made_by(kind, state, _RATE // 50) for _ in range(round(50 * seconds) + 25)])
    return resample(np.trim_zeros(sound, "f")[: round(seconds * _RATE)], _RATE, SAMPLE_RATE)
