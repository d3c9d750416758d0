"""The BCH kernels against the Linux kernel's library, and the blocks that are made of them."""

import itertools
from random import Random

import bchlib
import numpy as np
import pytest

from vadmux.wire.fec.bch import FAILED, MOST_ERRORS, add_parity, correct, new_tables, parity_bytes
from vadmux.wire.fec.envelope import Envelope, Word
from vadmux.wire.fec.signatures import SIGNATURES

TABLES = new_tables()


def array(data):
    return np.frombuffer(bytearray(data), np.uint8)


def flipped(data, bits):
    damaged = array(data)
    for bit in bits:
        damaged[bit >> 3] ^= 0x80 >> (bit & 7)
    return damaged


def test_every_code_has_the_parity_and_the_verdicts_of_bchlib():
    random, verdicts = Random(0), set()
    for t in range(1, MOST_ERRORS + 1):
        peer, size = bchlib.BCH(t, m=10), parity_bytes(t)
        for errors in [0, 1, t // 2, t, t, t + 1, t + 1, t + 3]:
            word = array(random.randbytes(random.choice([127, random.randint(size + 1, 127)])))
            add_parity(TABLES, t, word)
            assert word[-size:].tobytes() == peer.encode(word[:-size].tobytes())[:size]
            damaged = flipped(word, random.sample(range(8 * (len(word) - size) + peer.ecc_bits), errors))
            message, parity = (
                bytearray(damaged[:-size]),
                bytearray(damaged[-size:]).ljust(peer.ecc_bytes, b"\0"),
            )
            found = correct(TABLES, t, t, damaged)
            if errors <= t:
                assert (found, damaged.tobytes()) == (errors, word.tobytes())
            peers_count = peer.decode(message, parity)
            if peers_count >= 0:
                peer.correct(message, parity)
            # Beyond t errors, bchlib can claim a correction that is no code word.
            if peers_count >= 0 and peer.encode(message)[:size] == parity[:size]:
                assert (found, damaged[:-size].tobytes()) == (peers_count, message)
            else:
                assert found == FAILED
            verdicts.add((errors > t, found == FAILED))
    assert verdicts == {(False, False), (True, True), (True, False)}


def test_a_limit_turns_spare_syndromes_into_a_check():
    random = Random(1)
    noise = [random.randbytes(127) for _ in range(2000)]
    wrong = [sum(correct(TABLES, 4, limit, array(word)) != FAILED for word in noise) for limit in (4, 2)]
    assert wrong[0] > 40 and wrong[1] == 0


def test_signatures_are_far_from_each_other_and_from_a_plain_frame():
    assert min((one ^ other).bit_count() for one, other in itertools.combinations(SIGNATURES, 2)) == 6
    assert {signature >> 13 for signature in SIGNATURES} == {0b001}


@pytest.fixture
def envelope():
    return Envelope(140, {1: [Word(69, 9, 9), Word(69, 4, 4)], 2: [Word(69, 15, 15)] * 2})


def test_a_damaged_block_is_found_at_any_bit_offset(envelope):
    random = Random(2)
    message = random.randbytes(envelope.room[2])
    for offset in range(16):
        block = flipped(envelope.encode(2, message), [3, *random.sample(range(16, 560), 9), 700])
        before = random.getrandbits(800) >> offset
        line = array(((before << 1120 | int.from_bytes(block)) << offset + 8).to_bytes(241))
        assert envelope.hunt(line, 0, 801) == 800 - offset
        assert envelope.decode(line, 800 - offset) == (2, message, [9, 1], True)


def test_a_word_is_no_word_once_it_has_slipped_or_has_another_signature(envelope):
    """A cyclic code alone would correct the first, and a weaker code's words include a stronger one's."""
    block = envelope.encode(2, bytes(envelope.room[2]))
    slipped = block[:71] + (int.from_bytes(block[71:]) >> 1).to_bytes(69)
    assert envelope.decode(array(slipped + b"\0"), 0).errors == [0, FAILED]
    renamed = SIGNATURES[1].to_bytes(2) + block[2:]
    assert envelope.decode(array(renamed + b"\0"), 0).errors == [FAILED, FAILED]


def test_a_block_of_the_likely_kind_outlives_its_signature(envelope):
    block = (SIGNATURES[2] ^ 0x1F).to_bytes(2) + envelope.encode(2, b"message")[2:] + b"\0"
    assert envelope.decode(array(block), 0) is None
    assert envelope.decode(array(block), 0, likely=2).message.startswith(b"message")
