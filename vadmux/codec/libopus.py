"""The binding to libopus. PyAV's wheels bring a copy, so that no compiler is needed."""

import ctypes
import ctypes.util
import functools
import glob
import importlib.util
from collections.abc import Iterator
from ctypes import c_char_p, c_int, c_void_p

from vadmux.errors import VadmuxError

# From opus_defines.h.
APPLICATION_AUDIO = 2049
SET_BITRATE, SET_VBR, SET_BANDWIDTH, SET_COMPLEXITY, SET_SIGNAL = 4002, 4006, 4008, 4010, 4024
BANDWIDTH_NARROWBAND, BANDWIDTH_MEDIUMBAND, SIGNAL_VOICE = 1101, 1102, 3001

# Where wheels keep their libraries, from the package's folder: on Linux and Windows, and on macOS.
_WHEEL_FOLDERS = ("../av.libs", ".dylibs")
_ARGUMENTS = {
    "opus_encoder_get_size": (c_int,),
    "opus_encoder_init": (c_void_p, c_int, c_int, c_int),
    # Arm Macs pass variadic arguments differently, so only the fixed ones may be declared.
    "opus_encoder_ctl": (c_void_p, c_int),
    "opus_encode_float": (c_void_p, c_void_p, c_int, c_void_p, c_int),
    "opus_packet_unpad": (c_void_p, c_int),
    "opus_decoder_get_size": (c_int,),
    "opus_decoder_init": (c_void_p, c_int, c_int),
    "opus_decode_float": (c_void_p, c_char_p, c_int, c_void_p, c_int, c_int),
}


def _candidates() -> Iterator[str]:
    """PyAV's copy, and then the system's."""
    pyav = importlib.util.find_spec("av")
    for package in (pyav and pyav.submodule_search_locations) or ():
        for folder in _WHEEL_FOLDERS:
            yield from sorted(glob.glob(f"{glob.escape(package)}/{folder}/libopus[-.]*"))  # noqa: PTH207
    if system := ctypes.util.find_library("opus"):
        yield system


@functools.cache
def load_libopus() -> ctypes.CDLL:
    """The library, with the arguments of its functions declared."""
    for path in _candidates():
        try:
            library = ctypes.CDLL(path)
            for name, arguments in _ARGUMENTS.items():
                getattr(library, name).argtypes = arguments
        except (OSError, AttributeError):
            continue
        return library
    raise VadmuxError("the codec opus needs libopus; install PyAV from a wheel, or the system's libopus")
