from contextlib import suppress

import pytest
from hypothesis import example, given, strategies as st

from vadmux.data.datalink import DataLink
from vadmux.errors import VadmuxError
from vadmux.node.services.transfers import MAX_FILE_BYTES, MAX_KEPT, MAX_UNDER_WAY, SERVICE, Transfers


class Offices:
    def __init__(self):
        self.data = [DataLink(True, 1), DataLink(False, 2)]
        self.near, self.far = map(Transfers, self.data)

    def run(self, rounds=20):
        for _ in range(rounds):
            for data, other, desk in zip(self.data, self.data[::-1], (self.near, self.far), strict=True):
                while stream := data.next_opened():
                    desk.take(stream)
                desk.pump()
                other.accept(data.fill(500))


def test_files_and_messages_arrive_and_are_confirmed():
    offices, sent = Offices(), {"résumé\n.txt": b"\n\0" * 30_000, "empty": b"", None: "héllo".encode()}
    for name, content in sent.items():
        offices.near.send(content, name)
    offices.run()
    assert {transfer.name: transfer.content for transfer in offices.far.received} == sent
    assert {transfer.state for transfer in offices.near.sent + offices.far.received} == {"complete"}


def test_a_broken_transfer_fails_at_both_ends():
    offices = Offices()
    offices.near.send(bytes(MAX_FILE_BYTES), "big")
    offices.run(10)
    offices.far.received[0].reset()
    offices.run(10)
    assert [transfer.state for transfer in offices.near.sent + offices.far.received] == ["failed"] * 2


def test_limits():
    offices = Offices()
    for content, name in ((bytes(MAX_FILE_BYTES + 1), "a"), (bytes(2001), None), (b"", ""), (b"", "a" * 201)):
        with pytest.raises(VadmuxError):
            offices.near.send(content, name)
    for _ in range(3):
        for _ in range(MAX_UNDER_WAY):
            offices.near.send(b"a", None)
        with pytest.raises(VadmuxError, match="under way"):
            offices.near.send(b"a", None)
        offices.run(10)
    assert len(offices.near.sent) == len(offices.far.received) == MAX_KEPT


@given(st.binary(max_size=50))
@example(b'{"name": "a", "size": 3}\nab')
@example(b'{"name": "a", "size": 1}\nab')
@example(b'{"name": 5, "size": 0}\n')
@example(b"[" * 5000 + b"\n")
def test_a_malformed_transfer_fails(content):
    offices = Offices()
    stream = offices.data[0].open(SERVICE)
    stream.write(content)
    stream.end()
    offices.run(8)
    assert [transfer.state for transfer in offices.far.received] == ["failed"]


@pytest.mark.parametrize("by_sender", [True, False])
def test_whenever_a_file_is_cancelled_the_two_ends_agree(by_sender):
    outcomes = set()
    for rounds in range(2, 9):
        offices = Offices()
        sent = offices.near.send(bytes(20_000), "file")
        offices.run(rounds)
        desk, transfers = (
            (offices.near, offices.near.sent) if by_sender else (offices.far, offices.far.received)
        )
        with suppress(VadmuxError):
            desk.cancel(transfers, 1)
        offices.run(8)
        for received in offices.far.received:
            assert received.state == sent.state
            if sent.state == "cancelled":
                assert (received.cancelled_by_far_end, sent.cancelled_by_far_end) == (
                    by_sender,
                    not by_sender,
                )
            outcomes.add(sent.state)
    assert outcomes == {"cancelled", "complete"}


def test_a_file_that_may_have_arrived_is_not_said_to_have_failed():
    offices = Offices()
    sent = offices.near.send(b"all of it", "file")
    # The far end reads nothing yet, so it gives no receipt.
    for _ in range(8):
        offices.near.pump()
        offices.data[0].accept(offices.data[1].fill(500))
        offices.data[1].accept(offices.data[0].fill(500))
        if stream := offices.data[1].next_opened():
            offices.far.take(stream)
    offices.far.pump()
    sent.reset()
    offices.near.pump()
    assert (sent.state, offices.far.received[0].state) == ("unconfirmed", "complete")
