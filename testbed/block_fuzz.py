"""Fuzz targets for the FEC blocks. The input is FEC-encoded, since a fuzzer cannot guess parity."""

import io

import numpy as np

from vadmux.call.blocks import new_envelope
from vadmux.call.terminal import CallTerminal
from vadmux.link.session import Arrival
from vadmux.terminal import Terminal
from vadmux.trunk.align import Aligner
from vadmux.trunk.coded_align import CodedAligner
from vadmux.trunk.coded_plan import CodedPlan
from vadmux.trunk.control import KIND, PARITY, MessageFormat, write_messages
from vadmux.trunk.fec_encoder import FecEncoder
from vadmux.trunk.plan import PERIOD_FRAMES, TrunkPlan
from vadmux.trunk.rate_modes import RateModeSelector
from vadmux.trunk.terminal import TrunkTerminal
from vadmux.voice import VoiceSettings
from vadmux.wire.fec.meter import ErrorMeter

_VOICE = VoiceSettings("always", data_floor_kbps=6, fec=True)
_PLANS = [CodedPlan.of(plan) for plan in (TrunkPlan(3, 1), TrunkPlan(14, 4, True), TrunkPlan(12, 8))]


def _exchange(end: Terminal, line: bytes, source: io.BytesIO, period_bytes: int) -> None:
    """The line arrives after a gap or some junk, perhaps with an error. The end must answer in kind."""
    fault, size = source.read(2).ljust(2, b"\0")
    damaged = bytearray(source.read(size % 16 * (fault & 1)) + line)
    damaged[size % len(damaged)] ^= fault & 0xFC
    for played in end.receive([Arrival(size * (fault >> 1 & 1), bytes(damaged))], PERIOD_FRAMES):
        assert np.isfinite(played.samples).all()
    assert len(end.transmit(PERIOD_FRAMES, None).line) == period_bytes


def call_blocks(data: bytes) -> None:
    source, envelope, end = io.BytesIO(data), new_envelope(), CallTerminal(_VOICE, True, 1)
    while len(choice := source.read(2)) == 2:
        kind = choice[0] % len(envelope.layouts)
        message = source.read(choice[1] % envelope.room[kind])
        _exchange(end, envelope.encode(kind, message), source, envelope.size)


def trunk_blocks(data: bytes) -> None:
    source = io.BytesIO(data)
    plan = _PLANS[int.from_bytes(source.read(1)) % len(_PLANS)]
    end, fec_encoder, layout = TrunkTerminal(plan, _VOICE, True, 1), FecEncoder(plan), MessageFormat.of(plan)
    selector = RateModeSelector(plan)
    while len(choice := source.read(12)) == 12:
        period, fec_level = Aligner(plan).lost(1), choice[0] % len(plan.by_fec_level)
        flags = np.unpackbits(np.frombuffer(choice[1:5], np.uint8)).reshape(2, -1)[:, : plan.talkers]
        period.granted[0], period.exempt[0] = flags[0], flags[0] & flags[1]
        if period.granted.sum() > plan.capacity:  # a message has no room for their VBD flags
            continue
        period.fields[0, :6] = list(choice[5:11])
        period.fields[0, KIND] %= 2
        period.fields[0, PARITY] = fec_level if choice[11] < 200 else choice[11]
        write_messages(layout, period.messages, period.lines)
        line = fec_encoder.encode(fec_level, period.lines[0]) if fec_level else period.lines.tobytes()
        heard = CodedAligner(plan, fec_encoder, ErrorMeter()).process(line)
        assert (selector.share(heard.messages).slots >= 0).all()
        _exchange(end, line, source, plan.period_bytes)
