"""A JSON line for each call of a live node, when it ends."""

import json
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vadmux.media.line_log import LineLog
from vadmux.node.quality import Phones, QualityMeter, Totals
from vadmux.signalling.calls import REFUSALS, Call, CallEvent, LogStats, Step
from vadmux.terminal import Terminal
from vadmux.trunk.base import SpeechSent, Trunk
from vadmux.units import FRAME_RATE, Array

if TYPE_CHECKING:
    from vadmux.node.rtp.ports import RtpPorts


class _Counts(NamedTuple):
    """The running totals of one channel, and those of the line."""

    frames: Array
    packets: Array
    phone_looks: Array
    line: Totals

    def since(self, then: "_Counts") -> "_Counts":
        frames, packets, looks = (now - before for now, before in zip(self[:3], then[:3], strict=True))
        return _Counts(frames, packets, looks, self.line.since(then.line))


_NOTHING = _Counts(np.zeros(2), np.zeros(3), np.zeros(3), Totals())


class CallLog:
    """Writes a node's call records. A call's figures are what its channel's counters gained during it."""

    def __init__(
        self, lines: LineLog, role: str, terminal: Terminal, rtp: "RtpPorts | None", meter: QualityMeter
    ) -> None:
        self._lines, self._role, self._rtp, self._meter = lines, role, rtp, meter
        self._is_trunk = isinstance(terminal, Trunk)
        # Each channel's frames of speech: those that wanted the line, and those that were carried.
        self._frames = np.zeros((2, terminal.channels), np.int64)
        self._at_seizure: dict[int, _Counts] = {}
        self._vbd_failures: dict[int | None, str] = {}

    def stats(self) -> LogStats:
        return LogStats(self._lines.failure, self._lines.waiting, self._lines.lost)

    def count(self, sent: SpeechSent) -> None:
        self._frames += sent.frames_by_channel()
        self._vbd_failures.update(sent.vbd_failures.items())

    def take_event(self, event: CallEvent) -> None:
        """It must come after the gateway has detached the channel, which settles its RTP counts."""
        call = event.call
        if event.step is Step.SEIZED:
            self._at_seizure[call.id] = self._counts(call)
            self._vbd_failures.pop(call.channel, None)
        elif event.step is Step.ENDED:
            before = self._at_seizure.pop(call.id, None)
            counts = _NOTHING if before is None or call.channel is None else self._counts(call).since(before)
            record = self._described(call) | self._measured(counts) | self._rated(call, counts)
            record["vbd_failure"] = None if before is None else self._vbd_failures.pop(call.channel, None)
            self._lines.add(json.dumps(record))

    def _counts(self, call: Call) -> _Counts:
        assert call.channel is not None
        rtp = self._rtp
        packets = rtp.receiver.packets_of(call.channel) if rtp and not call.made_up else (0, 0, 0)
        looks = np.zeros(3) if call.made_up else self._meter.phone_looks(call.channel)
        return _Counts(self._frames[:, call.channel].copy(), np.array(packets), looks, self._meter.totals())

    def _described(self, call: Call) -> dict[str, object]:
        assert call.ended_s is not None

        def span(start_s: float | None, end_s: float | None) -> float | None:
            return None if start_s is None or end_s is None else round(end_s - start_s, 3)

        began = datetime.now(UTC) - timedelta(seconds=call.ended_s - call.began_s)
        return {
            "began": began.isoformat(timespec="milliseconds"),
            "node": self._role,
            "id": call.id,
            "direction": call.direction,
            **call.parties._asdict(),
            "channel": call.channel,
            "refused": call.cause in REFUSALS,
            "cause": call.cause,
            "status": call.status,
            "setup_s": span(call.began_s, call.alerted_s),
            "answered_s": span(call.answered_s, call.ended_s),
            "seconds": span(call.began_s, call.ended_s),
        }

    def _measured(self, counts: _Counts) -> dict[str, object]:
        wanted, carried, received, lost, late = map(int, (*counts.frames, *counts.packets))
        return {
            "speech_s": wanted / FRAME_RATE if self._is_trunk else None,
            "freezeout": (wanted - carried) / wanted if wanted else None,
            "rtp_received": received,
            "rtp_lost": lost,
            "rtp_late": late,
            "rtp_loss": lost / (received + lost) if received + lost else None,
        }

    def _rated(self, call: Call, counts: _Counts) -> dict[str, float | None]:
        """The call's quality. Freeze-out and RTP are its own, and the rest are the line's while it lasted."""
        (wanted, carried), (looks, jitters_s, buffers_s) = counts.frames.tolist(), counts.phone_looks.tolist()
        phone = Phones(*counts.packets.tolist())._replace(buffer_s=buffers_s / max(looks, 1))
        quality = self._meter.quality(counts.line, phone, (wanted - carried) / max(wanted, 1))
        figures = {
            "rtp_jitter_ms": 1000 * jitters_s / looks if looks else None,
            "concealed": quality.concealed,
            "skipped": quality.skipped,
            "ber": quality.bit_error_rate,
            "speech_kbps": quality.speech_kbps,
            "delay_ms": 1000 * quality.delay_s,
            "mos": quality.mos,
        }
        if call.answered_s is None or not counts.line.frames_due:
            return dict.fromkeys(figures)
        return {name: value and float(f"{value:.3g}") for name, value in figures.items()}
