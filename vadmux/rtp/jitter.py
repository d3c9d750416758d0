"""Jitter buffers for a bank of channels: RTP datagrams in, in any order; payload out, on the node's clock.

A channel has room for two streams, each an SSRC at an address, and one of them is in use.

event                                                 then
the stream in use runs dry, and a new one has begun   the new one follows without a gap
the new one is a rival: it was sending beside it      it follows only after a silence
a stream that was put out of use goes on after all    it is used again
"""

import numpy as np

from vadmux.jit import bank_kernel, branching_kernel, inline
from vadmux.rtp import streams, timeline
from vadmux.rtp.datagrams import (
    SOURCE_BYTES,
    Record,
    RtpDisposition,
    is_rtcp,
    number,
    opus_steps,
    payload_bounds,
)
from vadmux.rtp.formats import CLOCK_RATE, FRAME_STEPS, MS
from vadmux.rtp.streams import A_LAW, EMPTY, IN_RING, MU_LAW, NOISE_LEVEL, OPUS, RING
from vadmux.rtp.timeline import NEVER, STRAGGLER
from vadmux.units import Array, Bytes, Flags, Samples

# The kind of a played frame is its codec, or MISSING if it is concealed, or ABSENT once sound has ended.
MISSING, ABSENT = 6, 7
# The kind of a payload type is its codec, or EVENT, or EMPTY if it is not known.
EVENT = 8
NO_NOISE = -1
LONGEST_PAUSE = 5000 * MS
_CONCEALED_FRAMES = 31
_QUIET, _NEWCOMER, _COMEBACK, _NOISE_LASTS = 500 * MS, 1000 * MS, 10_000 * MS, 60_000 * MS
# Jitter can make two senders seem to overlap by this much.
_OVERLAP = 120 * MS
# A new stream is held back this long, in case the one in use is about to end.
_WAITS_ITS_TURN = 150 * MS
# The positions of a channel's second stream are reported this much higher, to tell them from the first's.
_STREAMS_APART = 1 << 48

# `noise` is comfort noise, in dB below full scale. `frames_to_conceal` runs down once sound stops.
CHANNEL = np.dtype(
    [
        *((name, "i8") for name in ("in_use", "noise", "frames_to_conceal")),
        ("payload_kinds", "u1", 128),
        ("streams", streams.STREAM, 2),
    ],
    align=True,
)
REPORTED = "received", "lost", "late", "duplicates", "ignored", "sender_changes"
COUNTS = np.dtype([(name, "i8") for name in (*REPORTED, "begun")])
# Where a datagram's payload lies in it. An Opus packet that is to be played has a position and `steps` too.
PAYLOAD = np.dtype([(name, "i8") for name in ("start", "end", "position", "steps")])


@inline
def _comes_from(stream: Record, source: Bytes) -> bool:
    differences = 0
    for index in range(SOURCE_BYTES):
        differences |= stream.source[index] ^ source[index]
    return stream.exists and not differences


@inline
def _find_stream(channel: Record, source: Bytes, ssrc: int) -> int:
    for index in range(2):
        if channel.streams[index].ssrc == ssrc and _comes_from(channel.streams[index], source):
            return index
    return -1


@inline
def _begin_stream(channel: Record, source: Bytes, packet: Bytes, clock: int) -> int:
    """Returns its index, or -1 if there is no room."""
    used, other = channel.streams[channel.in_use], channel.streams[1 - channel.in_use]
    displaces = _comes_from(used, source) and not _comes_from(other, source)
    if other.exists and clock - other.last_heard <= STRAGGLER and not displaces:
        return -1
    index = 1 - channel.in_use if used.exists else channel.in_use
    stream = channel.streams[index]
    for byte in range(SOURCE_BYTES):
        stream.source[byte] = source[byte]
    stream.exists, stream.is_rival, stream.stops_in_pauses = True, False, False
    stream.ssrc, stream.replaced_at, stream.jitter_x16 = number(packet, 8, 4), NEVER, 0
    stream.first_heard = stream.last_heard = clock
    streams.restart(stream, number(packet, 2, 2))
    return index


@inline
def _change_stream(channel: Record, replaced_at: int, counts: Record) -> None:
    used, other = channel.streams[channel.in_use], channel.streams[1 - channel.in_use]
    used.is_rival, used.replaced_at, other.is_rival = True, replaced_at, False
    channel.in_use, channel.noise = 1 - channel.in_use, NO_NOISE
    counts.sender_changes += 1


@inline
def _gives_way(used: Record, other: Record, clock: int) -> bool:
    if used.newest_end > used.cursor or not other.exists or other.newest_end <= other.cursor:
        return False
    silence = _OVERLAP if clock < other.first_heard + _NEWCOMER else _QUIET
    return not other.is_rival or clock - used.last_heard > (
        LONGEST_PAUSE if used.stops_in_pauses else silence
    )


@inline
def _take_other(channel: Record, source: Bytes, packet: Bytes, clock: int, tallies: Array) -> RtpDisposition:
    """Take a packet that is not audio. It may still use up one of its stream's sequence numbers."""
    used, index = channel.streams[channel.in_use], _find_stream(channel, source, number(packet, 8, 4))
    unheard = not used.exists or clock - used.last_heard > _QUIET
    if index >= 0:
        stream, sequence = channel.streams[index], number(packet, 2, 2)
        if streams.count_sequence(stream, sequence, tallies[int(index != channel.in_use)]) == streams.NEW:
            timeline.note_other(stream.timeline, streams.extended(stream, sequence))
        stream.last_heard = clock
    if channel.payload_kinds[packet[1] & 0x7F] != EVENT:
        return RtpDisposition.UNKNOWN_TYPE if unheard else RtpDisposition.IGNORED
    known = _comes_from(used, source) or (index >= 0 and not channel.streams[index].is_rival)
    return RtpDisposition.EVENT if known or unheard else RtpDisposition.IGNORED


@inline
def _take_audio(
    channel: Record, datagram: Record, packet: Bytes, found: Record, clock: int, tallies: Array
) -> RtpDisposition:
    sequence, kind = number(packet, 2, 2), channel.payload_kinds[packet[1] & 0x7F]
    payload = packet[found.start : found.end]
    steps = opus_steps(payload) if kind == OPUS else min(len(payload), RING)
    if not steps:
        return RtpDisposition.IGNORED
    index = _find_stream(channel, datagram.source, number(packet, 8, 4))
    if index < 0:
        index = _begin_stream(channel, datagram.source, packet, clock)
        if index < 0:
            return RtpDisposition.IGNORED
        tallies[0].begun += 1
    stream, other = channel.streams[index], channel.streams[1 - index]
    outcome, counts = (
        RtpDisposition.IGNORED if stream.is_rival else RtpDisposition.AUDIO,
        tallies[int(stream.is_rival)],
    )
    top, newest_end = stream.top_sequence, stream.newest_end
    order = streams.count_sequence(stream, sequence, counts)
    if order != streams.NEW:
        if clock - stream.last_heard < STRAGGLER:
            counts.duplicates += order == streams.DUPLICATE
            counts.late += order != streams.DUPLICATE
            return outcome
        # The sender has started again with the same SSRC.
        streams.restart(stream, sequence)
        streams.count_sequence(stream, sequence, counts)
    arrived = int(datagram.arrived_s * CLOCK_RATE)
    position = streams.store(stream, packet, payload, kind, steps, clock, arrived, counts)
    if kind == OPUS and position != NEVER:
        found.position, found.steps = position + index * _STREAMS_APART, steps
    skipped = stream.top_sequence == top + 1 and stream.newest_end - steps > newest_end + _OVERLAP
    stream.stops_in_pauses |= kind == NOISE_LEVEL or skipped
    stream.last_heard = clock
    if index == channel.in_use:
        other.is_rival |= clock > other.first_heard + _OVERLAP
    elif STRAGGLER < clock - stream.replaced_at < _COMEBACK:
        _change_stream(channel, NEVER, tallies[0])
    return outcome


@branching_kernel
def take(
    channels: Array,
    tallies: Array,
    clock: int,
    data: Bytes,
    datagrams: Array,
    outcomes: Bytes,
    payloads: Array,
) -> int:
    """Find each datagram's outcome and its PAYLOAD record. Returns how many the caller must look into.

    `tallies` has each channel's counts, and then those of its rival senders, which nobody reads.
    """
    unusual = 0
    for index, datagram in enumerate(datagrams):
        channel, packet = channels[datagram.channel], data[datagram.offset : datagram.offset + datagram.size]
        start, end = payload_bounds(packet)
        own, found = tallies[datagram.channel], payloads[index]
        found.start, found.end, found.steps = start, end, 0
        if is_rtcp(packet) or start == end:
            outcomes[index] = (RtpDisposition.RTCP if is_rtcp(packet) else RtpDisposition.NO_MEDIA).value
            continue
        kind = channel.payload_kinds[packet[1] & 0x7F]
        if kind == EMPTY or kind == EVENT:  # noqa: SIM109
            outcome = _take_other(channel, datagram.source, packet, clock, own)
        else:
            outcome = _take_audio(channel, datagram, packet, found, clock, own)
        outcomes[index] = outcome.value
        own[0].received += outcome.value <= RtpDisposition.EVENT.value
        own[0].ignored += outcome.value > RtpDisposition.EVENT.value
        unusual += found.steps > 0 or outcome in (RtpDisposition.EVENT, RtpDisposition.UNKNOWN_TYPE)
    return unusual


@inline
def _take_frame(channel: Record, payload: Bytes) -> int:
    """The frame's kind. It is missing unless all of it has come."""
    stream, kind = channel.streams[channel.in_use], EMPTY
    if not stream.hold:
        cursor = stream.cursor
        kind = stream.kinds[cursor & IN_RING]
        for step in range(FRAME_STEPS):
            slot = (cursor + step) & IN_RING
            payload[step] = stream.payload[slot]
            if stream.kinds[slot] == NOISE_LEVEL:
                channel.noise, channel.frames_to_conceal = stream.payload[slot] & 0x7F, 0
            if stream.kinds[slot] != kind or kind == NOISE_LEVEL:
                kind = EMPTY
    streams.pass_over(stream, FRAME_STEPS)
    channel.frames_to_conceal = max(channel.frames_to_conceal - 1, 0) if kind == EMPTY else _CONCEALED_FRAMES
    return kind if kind != EMPTY else MISSING if channel.frames_to_conceal else ABSENT


@bank_kernel
def play(
    channels: Array,
    tallies: Array,
    clock: int,
    quiet: Flags,
    levels: Samples,
    kinds: Bytes,
    payloads: Bytes,
    samples: Samples,
    positions: Array,
) -> None:
    """Fill `kinds` [frame, channel], `payloads` [channel, step] and, for G.711, `samples` [step, channel].

    Opus frames get `positions` [frame, channel].
    `quiet` says whose latest sound was a pause, which may be shortened or stretched.
    """
    for index, channel in enumerate(channels):
        used, other = channel.streams[channel.in_use], channel.streams[1 - channel.in_use]
        if not used.exists:
            for frame in range(len(kinds)):
                kinds[frame, index] = ABSENT
            continue
        streams.steer(used, clock, len(samples), quiet[index], not channel.frames_to_conceal)
        for frame in range(len(kinds)):
            first = frame * FRAME_STEPS
            if _gives_way(used, other, clock):
                _change_stream(channel, clock, tallies[index, 0])
                used, other = other, used
                if channel.frames_to_conceal == _CONCEALED_FRAMES:
                    used.hold = 0
            kind = kinds[frame, index] = _take_frame(channel, payloads[index, first:])
            if MU_LAW <= kind <= A_LAW:
                for step in range(first, first + FRAME_STEPS):
                    samples[step, index] = levels[kind - MU_LAW, payloads[index, step]]
            elif kind == OPUS:
                positions[frame, index] = used.cursor - FRAME_STEPS + channel.in_use * _STREAMS_APART
            if other.exists and clock > other.first_heard + _WAITS_ITS_TURN:
                streams.pass_over(other, FRAME_STEPS)
        if clock - used.last_heard > _QUIET:
            streams.give_up_missing(used, tallies[index, 0])
        if clock - used.last_heard > _NOISE_LASTS:
            channel.noise = NO_NOISE


@bank_kernel
def skip(channels: Array, steps: int) -> None:
    for channel in channels:
        for index in range(2):
            if channel.streams[index].exists:
                streams.pass_over(channel.streams[index], steps)
