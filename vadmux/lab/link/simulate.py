"""The whole duplex system on a simulated line, as fast as it runs."""

import math
from collections.abc import Callable
from random import Random

import numpy as np

from vadmux.call.sender import LEAD_IN_FRAMES
from vadmux.call.terminal import CallTerminal
from vadmux.errors import VadmuxError
from vadmux.lab.echo import Echo, EchoPath
from vadmux.lab.harness.data import DataChecker
from vadmux.lab.harness.echo import EchoProbe
from vadmux.lab.harness.latency import (
    LATENCY_KEYS,
    ROUND_TRIP_KEYS,
    DataRecord,
    percentiles,
    round_trip_figures,
)
from vadmux.lab.harness.line import DelayedLine
from vadmux.lab.harness.network import NetworkedLine, starting_at, total_delay_ms
from vadmux.lab.harness.pair import TerminalPair
from vadmux.lab.link.direction import Party, SimulatedDirection
from vadmux.line import LineSettings
from vadmux.units import FRAME_MS, FRAME_RATE, PAYLOAD_BITS, SAMPLE_RATE, Figures
from vadmux.voice import VoiceSettings
from vadmux.voice.pauses import USUAL_PAUSES, PauseHandling
from vadmux.wire.scrambler import ROUND

_BLOCK_FRAMES = 4096
# Acknowledgements and the moment of delivery are late by up to a step, so the figures err on the bad side.
_FINEST_STEP, _COARSEST_STEP = 4, 256
# With FEC, steps are at most this long, since they delay the reports of the error rate.
_ADAPTING_STEP = 25
# Once the speech is over, a line that delivers fewer bytes than this in a minute is given up.
_LEAST_BYTES_A_MINUTE = 600
# With error correction, the line is up for so long before the call, as it is before a live node sends a file.
_SETTLE_FRAMES = FRAME_RATE // 5


class _DataFlow:
    """The progress of one party's data, and the figures of its direction."""

    def __init__(self, party: Party, pair: TerminalPair[CallTerminal, DelayedLine], side: int) -> None:
        self.done = party.read_data is None
        self.direction = SimulatedDirection(party, pair, side)
        self.sender, self.receiver = pair.ends[side].data, pair.ends[1 - side].data
        self.frames_taken = self.bits_taken = self.longest_wait = self._waiting_since = 0
        self.delivered_in_call = self.frames_in_call = self._last_delivery = 0
        self._party, self._pair, self._side, self._checker = party, pair, side, pair.data[side]

    @property
    def delivered(self) -> int:
        return self._checker.bytes_delivered

    @property
    def step(self) -> int:
        """Frames in the next step: few while the packet size settles, and as the end comes near."""
        used = self.direction.sistolen_frames
        unsent = (self._checker.bytes_written - self.sender.counters.bytes_sent) * 8 // PAYLOAD_BITS
        wanted = max(
            min(used // 8, unsent // 4),
            (used - self._last_delivery) // 32,
            self.direction.talkspurt_frames // 256,
        )
        return max(_FINEST_STEP, min(_COARSEST_STEP, wanted))

    def write(self) -> None:
        self._pair.write_data(self._side)

    def read(self, now: int, in_call: bool) -> None:
        # Even an empty stream is read, so that the far end's own data need not leave room for a reply on it.
        data = self._pair.read_data(self._side)
        if self.done:
            return
        self.frames_taken = now
        self.bits_taken = PAYLOAD_BITS * self.direction.sistolen_frames + self.direction.stolen_bits
        self.longest_wait = max(self.longest_wait, now - self._waiting_since)
        if data:
            self._waiting_since = now
            self._last_delivery = self.direction.sistolen_frames
            if self._party.on_data:
                self._party.on_data(data)
        if in_call:
            self.delivered_in_call, self.frames_in_call = self.delivered, now
        self.done = self._checker.done

    def figures(self) -> Figures:
        direction, talker, bits = self.direction, self.direction.talker, 8 * self.delivered
        has_data, counters = self._checker.bytes_written > 0, direction.line.faults.counters
        return {
            "seconds": talker.samples / SAMPLE_RATE,
            "speech_share": direction.speech_frames / max(1, talker.frames),
            "data_bytes": self.delivered,
            "data_efficiency": bits / max(1, self.bits_taken) if has_data else None,
            "data_seconds": self.frames_taken / FRAME_RATE if has_data else None,
            "goodput_bps": bits * FRAME_RATE / self.frames_taken if has_data else None,
            "call_goodput_bps": 8 * self.delivered_in_call * FRAME_RATE / self.frames_in_call
            if has_data and self.frames_in_call
            else None,
            "data_longest_wait_s": self.longest_wait / FRAME_RATE if has_data else None,
            "floor_share": direction.stolen_frames / max(1, direction.speech_frames),
            "retransmissions": self.sender.counters.retransmissions,
            "crc_failures": self.receiver.counters.crc_failures,
            "sync_losses": direction.sync_losses,
            "lost_frames": direction.lost_frames,
            "misplayed_frames": direction.misplayed_frames,
            "bit_errors": counters.bit_errors,
            "slips": counters.slips,
            **self._pair.figures(self._side),
        }


def _no_data(size: int) -> bytes:
    return b""


def _echo_probe(echo: Echo, party: Party, lookahead_frames: int) -> EchoProbe:
    on_said = party.on_said
    return EchoProbe(
        EchoPath(echo, 1), (lambda said: on_said(said[:, 0])) if on_said else None, lookahead_frames
    )


class SimulatedCall:
    """A call between two parties, of any length, in bounded memory. `far` may have nothing to send."""

    def __init__(
        self,
        near: Party,
        far: Party,
        voice: VoiceSettings,
        line: LineSettings,
        echo: Echo | None = None,
        pauses: PauseHandling = USUAL_PAUSES,
    ) -> None:
        epochs = Random(line.seed)
        ends = [
            CallTerminal(voice, dialler, epochs.getrandbits(32), lockstep=True, pauses=pauses)
            for dialler in (True, False)
        ]
        self._step_frames, self._has_fec = ends[0].step_frames, voice.fec
        self._has_floor = voice.data_floor_kbps > 0
        self._settle_frames = _SETTLE_FRAMES * voice.fec
        faults = starting_at(LEAD_IN_FRAMES / FRAME_RATE, line)
        warm_up_frames = ends[0].lead_in_frames - LEAD_IN_FRAMES + self._settle_frames
        # An elastic store keeps each frame in its own 2 ms at the far end, so that speech stays aligned.
        lines = [
            DelayedLine(
                NetworkedLine(faults, side, fec=voice.fec), elastic_store=True, warm_up_frames=warm_up_frames
            )
            for side in range(2)
        ]
        data = [DataChecker(party.read_data or _no_data, only_reads=True) for party in (near, far)]
        echoes = [_echo_probe(echo, party, ends[0].delay_frames) for party in (near, far)] if echo else []
        self._pair = TerminalPair(ends, lines, data, echoes)
        self._flows = [_DataFlow(party, self._pair, side) for side, party in enumerate((near, far))]
        self._directions = [flow.direction for flow in self._flows]
        line_ms = total_delay_ms(line, voice.fec)
        self._line_frames = math.ceil(line_ms / FRAME_MS)
        self._delay_ms = ends[0].delay_ms + line_ms
        self._timeout_frames = 60 * FRAME_RATE + 10 * line_ms
        self._outages = line.outages
        self._records = [DataRecord(FRAME_MS) for _ in ends]
        self._floor_slots = voice.data_floor_kbps * FRAME_MS / PAYLOAD_BITS
        self._transit_ms = line_ms + ends[0].late_frames * FRAME_MS
        self._now = self._waited = self._delivered_before = 0

    @property
    def seconds(self) -> float:
        return self._now / FRAME_RATE

    def run(
        self, run_on: bool = True, progress: Callable[["SimulatedCall"], object] = lambda call: None
    ) -> Figures:
        """Run until the speech is heard and, with `run_on`, in silence until the data is delivered."""
        for _ in range(0, self._settle_frames, self._step_frames):
            for direction in self._directions:
                direction.settle(self._step_frames)
        for flow in self._flows:
            if not flow.done:
                flow.write()
            flow.direction.lead_in(self._line_frames)
        while self._frames_left(run_on) > 0:
            began = self._now
            for direction in self._directions:
                direction.talker.read_ahead(_BLOCK_FRAMES)
            while (left := min(began + _BLOCK_FRAMES - self._now, self._frames_left(run_on))) > 0:
                self._step(int(left))
            progress(self)
            if run_on:
                self._check_progress(self._now - began)
        return self.figures()

    def figures(self) -> Figures:
        near, far = (flow.figures() | self._latency_figures(side) for side, flow in enumerate(self._flows))
        two_way = far["seconds"] or far["data_seconds"]
        far = {f"far_{name}": value for name, value in far.items() if two_way}
        return {**near, "delay_ms": self._delay_ms, "line_seconds": self.seconds, **far}

    def _latency_figures(self, side: int) -> Figures:
        """Of a small message at any moment of the call. A file's bytes all wait from its start."""
        if not (self._pair.data[side].bytes_written and self._records[side].ticks):
            return dict.fromkeys(LATENCY_KEYS + ROUND_TRIP_KEYS)
        usual_ms = (self._line_frames + self._pair.ends[side].late_frames) * FRAME_MS
        there, back = (self._records[each].path(self._transit_ms, usual_ms) for each in (side, 1 - side))
        return percentiles(LATENCY_KEYS, there.message_ms(there.moments_ms)) | round_trip_figures(there, back)

    def _frames_left(self, run_on: bool) -> float:
        if run_on and not (self._flows[0].done and self._flows[1].done):
            return math.inf
        return max(direction.frames_needed for direction in self._directions) - self._now

    def _call_frames(self) -> float:
        """How long the call lasts, to the end of both parties' audio."""
        return max(each.talker.frames if each.talker.ended else math.inf for each in self._directions)

    def _step(self, frames: int) -> None:
        active = [flow for flow in self._flows if not flow.done]
        if (call_left := self._call_frames() - self._now) > 0:
            frames = int(min(frames, call_left))
        for flow in active:
            flow.write()
            frames = min(frames, flow.step)
        # Bits are stolen only while data waits, so speech cannot be coded far ahead of the data.
        if self._has_floor and (active or any(flow.sender.waiting for flow in self._flows)):
            frames = min(frames, ROUND)
        frames = self._pair.longest_step(frames)
        if self._has_fec:
            frames = max(min(frames - frames % self._step_frames, _ADAPTING_STEP), 2 * self._step_frames)
        speech = [direction.send(frames) for direction in self._directions]
        for direction in self._directions:
            direction.arrive(frames)
        self._now += frames
        for flow in self._flows:
            flow.read(self._now, in_call=call_left > 0)
        # With no speech at all, the whole run stands for the call.
        if frames and (call_left > 0 or not self._call_frames()):
            for side, (record, flow) in enumerate(zip(self._records, self._flows, strict=True)):
                slots = np.where(speech[side], self._floor_slots, 1).astype(np.float32)
                record.add(slots, flow.sender, self._pair.data[side])

    def _check_progress(self, frames: int) -> None:
        delivered = sum(flow.delivered for flow in self._flows)
        cut = any(
            0 < self.seconds - start <= seconds + frames / FRAME_RATE for start, seconds in self._outages
        )
        if self._frames_left(run_on=False) > 0 or delivered - self._delivered_before >= _LEAST_BYTES_A_MINUTE:
            self._waited, self._delivered_before = 0, delivered
        elif not cut:
            self._waited += frames
        if self._waited > self._timeout_frames and self._frames_left(run_on=True) > 0:
            raise VadmuxError(
                f"the line is too bad to deliver the data: {delivered - self._delivered_before} bytes "
                f"got through in the last {self._waited / FRAME_RATE:.0f} s of silence"
            )
