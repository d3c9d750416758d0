"""Silence compression for storage, after Lynch: audio to a .vmx file, and back."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from vadmux.codec.adpcm import FULL_RATE, LOST, SILENT
from vadmux.codec.delay import WholeFrames
from vadmux.codec.filterbank import code_widths
from vadmux.errors import VadmuxError
from vadmux.media.vmx import CHUNK_FRAMES, MAX_FRAMES, MAX_HOURS, SPEECH_RUN, Chunk, ChunkReader
from vadmux.units import (
    FRAME_BYTES,
    FRAME_SAMPLES,
    PAYLOAD_BITS,
    SAMPLE_RATE,
    Bytes,
    FrameKind,
    Ints,
    Samples,
)
from vadmux.voice import SpeechSender, VoiceSettings
from vadmux.voice.player import ConcealingDecoder, read_noise
from vadmux.wire.frame import FramePacker
from vadmux.wire.scrambler import MASKS, PERIOD

_CHUNK_SAMPLES = CHUNK_FRAMES * FRAME_SAMPLES


class Compressor:
    """Writes audio to a .vmx file. It keeps a SpeechSender's speech frames and noise descriptions."""

    def __init__(self, file: BinaryIO, settings: VoiceSettings) -> None:
        self._file, self._bands = file, settings.bands
        self._sender = SpeechSender(replace(settings, data_floor_kbps=0))
        self._whole_frames = WholeFrames()
        self._noise = np.zeros(1, np.int32)
        self._contents: Ints = np.zeros(0, np.int32)
        self._frames: Bytes = np.zeros((0, FRAME_BYTES), np.uint8)
        self._chunks = self._samples = self._speech_frames = self._bytes = 0

    def write(self, samples: Samples) -> None:
        self._samples += len(samples)
        if self._samples > MAX_FRAMES * FRAME_SAMPLES:
            raise VadmuxError(f"a .vmx file holds at most {MAX_HOURS} hours")
        self._keep(*self._sender.process(self._whole_frames.process(samples)[:, None]))

    def finish(self) -> dict[str, float]:
        """Write the last chunk, and give the figures."""
        tail = self._whole_frames.finish(self._sender.encoder.delay_samples)
        self._keep(*self._sender.process(tail[:, None]))
        self._keep(*self._sender.idle(self._sender.delay_frames))
        frames = self._chunks * CHUNK_FRAMES + len(self._contents)
        self._write_chunk(last=True)
        continuous = -(-frames * PAYLOAD_BITS // 8)
        return {
            "seconds": self._samples / SAMPLE_RATE,
            "speech_share": self._speech_frames / frames,
            "bytes": self._bytes,
            "continuous_bytes": continuous,
            "saving": 1 - self._bytes / continuous,
        }

    def _keep(self, frames: Bytes, kinds: Bytes) -> None:
        first = self._chunks * CHUNK_FRAMES + len(self._contents)
        contents = np.where(kinds == FrameKind.SPEECH, SPEECH_RUN, read_noise(frames, kinds, self._noise))
        self._contents = np.concatenate((self._contents, contents[:, 0]))
        unscrambled = frames[:, 0] ^ MASKS[(first + np.arange(len(frames))) % PERIOD]
        self._frames = np.concatenate((self._frames, unscrambled))
        while len(self._contents) > CHUNK_FRAMES:
            self._write_chunk(last=False)

    def _write_chunk(self, last: bool) -> None:
        contents, self._contents = np.split(self._contents, [CHUNK_FRAMES])
        frames, self._frames = np.split(self._frames, [CHUNK_FRAMES])
        speech = frames[contents == SPEECH_RUN]
        end_sample = min((self._chunks + 1) * _CHUNK_SAMPLES, self._samples)
        data = Chunk(self._chunks, self._bands, last, end_sample, contents, speech).to_bytes()
        self._file.write(data)
        self._chunks += 1
        self._speech_frames += len(speech)
        self._bytes += len(data)


@dataclass(frozen=True)
class Damage:
    """A stretch of a .vmx file that could not be read. `end_s` is None when the end of the file is lost."""

    start_s: float
    end_s: float | None

    def __str__(self) -> str:
        if self.end_s is None:
            return f"everything after {self.start_s:g} s is missing or damaged"
        return f"{self.start_s:g} s to {self.end_s:g} s is missing or damaged, and is filled with noise"


class Expander:
    """Decodes a .vmx file.

    Iterate for the audio, aligned with the original. Afterwards `damage` lists what was lost.
    """

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._reader = ChunkReader(file, name)
        self._noise = 0
        self.damage: list[Damage] = []
        # Whether the file has extra bytes, such as a second file, though no audio is missing.
        self.has_extra_bytes = False

    def __iter__(self) -> Iterator[Samples]:
        chunks = iter(self._reader)
        chunk = first = next(chunks)
        self._decoder, self._packer = ConcealingDecoder(first.bands), FramePacker(code_widths(first.bands))
        position, number = -self._decoder.delay_samples, 0
        while True:
            if chunk.number > number:
                self.damage.append(Damage(number, chunk.number))
            for index in range(number, chunk.number + 1):
                audio = self._play(chunk if index == chunk.number else None)
                yield audio[max(-position, 0) : max(chunk.end_sample - position, 0)]
                position += len(audio)
            number = chunk.number + 1
            if chunk.last:
                self.has_extra_bytes = next(chunks, None) is not None or (
                    self._reader.skipped_bytes > 0 and not self.damage
                )
                return
            following = next((c for c in chunks if c.number >= number and c.bands == first.bands), None)
            if following is None:
                self.damage.append(Damage(number, None))
                yield self._play(None)[: max(chunk.end_sample - position, 0)]
                return
            chunk = following

    def _play(self, chunk: Chunk | None) -> Samples:
        count = len(chunk.contents) if chunk else CHUNK_FRAMES
        frames = np.zeros((count, 1, FRAME_BYTES), np.uint8)
        modes, noise = np.full(count, LOST, np.int32), np.full(count, self._noise, np.int32)
        if chunk and count:
            speech = chunk.contents == SPEECH_RUN
            frames[speech, 0] = chunk.speech
            modes[:] = np.where(speech, FULL_RATE, SILENT)
            # Noise fades out under the start of speech, in the colour that it had.
            latest = np.maximum.accumulate(np.where(speech, -1, np.arange(count)))
            noise[latest >= 0] = chunk.contents[latest[latest >= 0]]
            self._noise = int(noise[-1])
        return self._decoder.process(self._packer.unpack(frames), modes[:, None], noise[:, None])[:, 0]
