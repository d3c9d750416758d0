"""One call on arrays: over a simulated line, or to and from a capture of its bits."""

import io
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from vadmux.api.arrays import checked_blocks
from vadmux.arguments import checked
from vadmux.data.oneway import Gap
from vadmux.lab.blocks import joined
from vadmux.lab.echo import Echo
from vadmux.lab.link.capture import READ_BYTES, CaptureReader, CaptureWriter
from vadmux.lab.link.direction import Party
from vadmux.lab.link.simulate import SimulatedCall
from vadmux.lab.summaries import length_of, some_of
from vadmux.line import LineSettings
from vadmux.units import Figures, Flags, Samples
from vadmux.voice import VoiceSettings
from vadmux.voice.pauses import PauseHandling


@dataclass(frozen=True)
class Simulation:
    """What crossed the line, as 12 kHz float32 [sample] and bytes. `far_` is the way back.

    `speech` has a bool for each 2 ms frame that was sent. `figures` has the JSON keys of `vadmux simulate`.
    """

    samples: Samples
    data: bytes
    speech: Flags
    far_samples: Samples
    far_data: bytes
    figures: Figures

    def __repr__(self) -> str:
        figures = some_of(self.figures, "speech_share", "data_bytes", "goodput_bps", "delay_ms")
        return f"<Simulation: {length_of(self.samples)}, {figures}>"


@checked()
def simulate(
    samples: ArrayLike,
    data: bytes = b"",
    *,
    voice: VoiceSettings | None = None,
    line: LineSettings | None = None,
    far_samples: ArrayLike = (),
    far_data: bytes = b"",
    echo_loss_db: float | None = None,
    echo_delay_ms: float = Echo.echo_delay_ms,
    echo_cancel: bool = False,
    flushing: bool = True,
    comfort_noise: bool = True,
) -> Simulation:
    """Carry speech, as 12 kHz [sample] within ±1, and data over a line.

    What is heard is aligned with what was said, and as long. With `echo_loss_db`, what each end plays comes
    back into what it sends. `echo_cancel` takes that out, and makes a side 10 ms late once it finds any.
    `flushing` and `comfort_noise` are as in `decode`.
    """
    heard: list[Samples] = []
    far_heard: list[Samples] = []
    flags = [np.zeros(0, np.bool_)]
    delivered, far_delivered = bytearray(), bytearray()
    near = Party(checked_blocks(samples), io.BytesIO(data).read, heard.append, delivered.extend, flags.append)
    far = Party(
        checked_blocks(far_samples), io.BytesIO(far_data).read, far_heard.append, far_delivered.extend
    )
    echo = Echo(echo_loss_db=echo_loss_db, echo_delay_ms=echo_delay_ms, echo_cancel=echo_cancel)
    pauses = PauseHandling(flushing, comfort_noise)
    figures = SimulatedCall(near, far, voice or VoiceSettings(), line or LineSettings(), echo, pauses).run()
    return Simulation(
        joined(heard),
        bytes(delivered),
        np.concatenate(flags),
        joined(far_heard),
        bytes(far_delivered),
        figures,
    )


@dataclass(frozen=True)
class Decoded:
    """A capture's speech as 12 kHz float32 [sample], and its data.

    `data` stops at the first of the `gaps`, which count bytes. All is well only if `problems` is empty.
    """

    samples: Samples
    data: bytes
    gaps: list[Gap]
    problems: list[str]
    figures: Figures

    def __repr__(self) -> str:
        figures = some_of(self.figures, "speech_share", "data_bytes", "sync_losses")
        return f"<Decoded: {length_of(self.samples)}, {figures}, {len(self.problems)} problems>"


@checked()
def encode(
    samples: ArrayLike,
    data: bytes = b"",
    *,
    voice: VoiceSettings | None = None,
    fec_strength: int | None = None,
) -> bytes:
    """The line bits, 14 bytes for each 2 ms, that carry 12 kHz [sample] within ±1 and this data.

    `fec_strength`, from 1 to 5, turns on error correction. With only `voice.fec` it is 4.
    """
    writer = CaptureWriter(voice or VoiceSettings(), io.BytesIO(data).read, fec_strength)
    return b"".join(writer.process(checked_blocks(samples)))


@checked()
def decode(
    line: bytes, *, bands: int = VoiceSettings.bands, flushing: bool = True, comfort_noise: bool = True
) -> Decoded:
    """The 12 kHz speech and the data in line bits, which may start at any bit offset.

    Without `flushing`, the decoder stops in a pause and keeps its state. Without `comfort_noise`, a pause is
    digital silence. Both are for hearing what the feature does.
    """
    data = bytearray()
    reader = CaptureReader(bands, data.extend, pauses=PauseHandling(flushing, comfort_noise))
    pieces = (line[start : start + READ_BYTES] for start in range(0, len(line), READ_BYTES))
    samples = joined(list(reader.process(pieces)))
    return Decoded(samples, bytes(data), reader.gaps, reader.problems, reader.figures())
