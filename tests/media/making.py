"""Audio files for tests, made by other programs or byte by byte."""

import os
import shutil
import struct
import subprocess
import threading

import numpy as np

from tests.support import need
from vadmux.media.audio import AudioReader


def chirp(rate, seconds=2.0):
    time = np.arange(round(rate * seconds)) / rate
    return (0.5 * np.sin(2 * np.pi * (200 * time + 300 * time**2))).astype(np.float32)


def snr_db(wanted, got):
    inner = slice(600, len(wanted) - 600)
    return 10 * np.log10(np.sum(wanted[inner] ** 2) / (np.sum((wanted[inner] - got[inner]) ** 2) + 1e-20))


def encode(path, samples, rate, *options):
    need(shutil.which("ffmpeg"), "ffmpeg")
    channels = str(1 if samples.ndim == 1 else samples.shape[1])
    command = ["ffmpeg", "-v", "error", "-f", "f32le", "-ar", str(rate), "-ac", channels, "-i", "-"]
    subprocess.run([*command, *options, path], input=samples.astype("<f4").tobytes(), check=True)
    return path


def float_wav(path, samples, rate=12000, length=None):
    data = np.asarray(samples, "<f4").tobytes()
    layout = struct.pack("<IHHIIHH", 16, 3, 1, rate, 4 * rate, 4, 32)
    length = struct.pack("<I", len(data) if length is None else length)
    path.write_bytes(
        b"RIFF" + struct.pack("<I", len(data) + 36) + b"WAVEfmt " + layout + b"data" + length + data
    )
    return path


def read_all(path, **options):
    with AudioReader(path, **options) as reader:
        return np.concatenate(list(reader)), reader


def through_pipe(path):
    pipe = path.with_name(f"{path.name}.pipe")
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[path.read_bytes()], daemon=True).start()
    return pipe
