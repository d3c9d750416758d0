"""One end of a call."""

import numpy as np

from vadmux.call.receiver import Heard, Receiver
from vadmux.call.sender import Transmitter
from vadmux.units import FRAME_BYTES, FRAME_SAMPLES, SAMPLE_RATE, Samples
from vadmux.voice import VoiceSettings
from vadmux.wire.data.datalink import DataLink


class Terminal:
    """One end of a duplex line, for a caller that keeps time: a frame goes out for each frame of audio."""

    def __init__(self, settings: VoiceSettings, data: DataLink) -> None:
        self.data = data
        data.has_floor = settings.data_floor_kbps > 0
        self.transmitter = Transmitter(settings, data.fill, lambda: data.waiting)
        self.receiver = Receiver(settings.bands, data.accept)
        # These stand in for the first frames, while the look-ahead fills.
        self._lead_in = self.transmitter.lead_in(self.transmitter.delay_frames)
        self._lead_in_kinds = self.transmitter.kinds
        self._samples_taken = 0

    @property
    def delay_ms(self) -> float:
        """Algorithmic delay to a like far end: a frame, the look-ahead, the deframer and the filters."""
        samples = (1 + self.transmitter.delay_frames) * FRAME_SAMPLES + self.receiver.delay_samples
        return 1000 * samples / SAMPLE_RATE

    def transmit(self, samples: Samples, verdict: bool | None = None) -> bytes:
        return self._after_lead_in(self.transmitter.process(samples, verdict), len(samples))

    def idle(self, frames: int) -> bytes:
        return self._after_lead_in(self.transmitter.idle(frames), frames * FRAME_SAMPLES)

    def _after_lead_in(self, line: bytes, sample_count: int) -> bytes:
        self.data.clock.seconds += sample_count / SAMPLE_RATE
        if self._lead_in:
            due, self._samples_taken = divmod(self._samples_taken + sample_count, FRAME_SAMPLES)
            self.transmitter.kinds = np.concatenate((self._lead_in_kinds[:due], self.transmitter.kinds))
            line = self._lead_in[: due * FRAME_BYTES] + line
            self._lead_in, self._lead_in_kinds = self._lead_in[due * FRAME_BYTES :], self._lead_in_kinds[due:]
        return line

    def receive(self, line: bytes) -> Heard:
        heard = self.receiver.process(line)
        self.data.count_unused(self.receiver.unused_slots)
        return heard

    def erase(self, byte_count: int) -> Heard:
        return self.receiver.erase(byte_count)
