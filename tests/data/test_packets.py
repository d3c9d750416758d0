import io
from hashlib import shake_128
from random import Random
from zlib import crc32

import pytest
from hypothesis import given, strategies as st

from vadmux.data.oneway import Gap, OneWayReceiver, OneWaySender
from vadmux.data.packets import MAX_SLOTS, IdleFill, Packet, PacketFinder, PacketKind, capacity, encode_packet

bodies = st.binary(max_size=capacity(MAX_SLOTS))


def find(slots, seed=7):
    return list(PacketFinder([seed]).process(slots))


@given(st.lists(bodies, max_size=5), st.integers(1, 40))
def test_packets_are_found_among_junk_in_any_block_size(sent, block):
    slots = b"".join(
        Random(len(body)).randbytes(42) + encode_packet(PacketKind.DATA, body, 7) for body in sent
    )
    finder = PacketFinder([7])
    pieces = (slots[start : start + 14 * block] for start in range(0, len(slots), 14 * block))
    assert [packet.body for piece in pieces for packet in finder.process(piece)] == sent


@pytest.mark.parametrize("size", [0, 7, 8, 21, 34, 100, 426])
def test_a_receiver_written_from_the_docs_reads_a_packet(size):
    body = Random(size).randbytes(size)
    slots = encode_packet(PacketKind.ONE_WAY, body, 7)
    count = len(slots) // 14
    bits = "".join(f"{int.from_bytes(slots[14 * n : 14 * n + 14]):0112b}"[4:] for n in range(count))
    packet = int(bits[len(bits) % 8 :], 2).to_bytes(len(bits) // 8)
    whitened, check, tag = packet[:-5], packet[-5:-1], packet[-1]
    key = shake_128(check).digest(len(whitened))
    plain = bytes(byte ^ mask for byte, mask in zip(whitened, reversed(key), strict=True))
    assert (tag ^ check[0], crc32(plain, 7).to_bytes(4)) == (0xA5, check)
    assert (plain[-1] >> 6, plain[-1] % 32 + 1) == (3, count)
    assert plain[: -1 - (plain[-2] if plain[-1] & 0x20 else 0)] == body


def test_no_flipped_bit_gives_a_wrong_packet():
    slots = encode_packet(PacketKind.DATA, b"x" * 40, 7)
    for bit in range(8 * len(slots)):
        damaged = (int.from_bytes(slots) ^ 1 << bit).to_bytes(len(slots))
        in_frame_header = bit % 112 >= 108
        assert find(damaged) == [Packet(PacketKind.DATA, b"x" * 40, 7)] * in_frame_header


def test_another_seed_finds_nothing():
    assert find(encode_packet(PacketKind.DATA, b"stale", 8)) == []


def test_failures_and_idle_slots_are_counted_exactly():
    good = b"".join(encode_packet(PacketKind.DATA, Random(n).randbytes(426), 7) for n in range(100))
    finder = PacketFinder([7])
    found = list(finder.process(IdleFill(1).take(500) + encode_packet(PacketKind.DATA, b"bad", 8) + good))
    assert (len(found), finder.crc_failures, finder.idle_slots) == (100, 1, 500)


def one_way_slots(data):
    sender, slots = OneWaySender(io.BytesIO(data).read), b""
    while wanted := sender.slots_wanted():
        slots += sender.fill(wanted)
    return slots


def receive_one_way(slots):
    pieces = {}
    receiver = OneWayReceiver(pieces.__setitem__)
    receiver.accept(slots)
    return receiver, pieces


@pytest.mark.parametrize("size", [0, 1, 422, 5000])
def test_one_way_carries_a_file(size):
    data = Random(1).randbytes(size)
    receiver, pieces = receive_one_way(one_way_slots(data))
    assert (b"".join(pieces.values()), receiver.gaps, receiver.mixed) == (data, [], False)


def test_one_way_names_each_gap_and_a_missing_end():
    slots, packet = one_way_slots(bytes(5000)), 32 * 14
    receiver, _ = receive_one_way(slots[14 : 3 * packet] + slots[4 * packet + 14 : 7 * packet + 28])
    assert receiver.gaps == [Gap(0, 422), Gap(1266, 2110), Gap(2954, None)]


def test_one_way_notices_two_files_spliced():
    first, second = one_way_slots(b"a" * 2000), one_way_slots(b"b" * 2000)
    assert receive_one_way(first[: 32 * 14] + second[32 * 14 :])[0].mixed
    assert receive_one_way(first + second)[0].mixed
