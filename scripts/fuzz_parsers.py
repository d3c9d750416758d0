"""Fuzz a parser of what arrives from the line or from a phone. Needs `pip install atheris`.

    python -m scripts.fuzz_parsers packets -max_total_time=60      the data channel
    python -m scripts.fuzz_parsers datagrams -max_total_time=60    the link, tampered with on its way
    python -m scripts.fuzz_parsers peer -max_total_time=60         the link's order, parity and reports
    python -m scripts.fuzz_parsers blocks -max_total_time=60       a call's blocks of error correction
    python -m scripts.fuzz_parsers periods -max_total_time=60      a trunk's
    python -m scripts.fuzz_parsers sip -max_total_time=60          SIP's messages, in whole calls

A fuzzer cannot guess a CRC or a call's numbers, so most of its inputs are wrapped in valid ones.
"""

import importlib
import io
import sys
from contextlib import suppress

import atheris

if {"blocks", "periods"} & set(sys.argv[1:2]):
    # These run whole terminals, and Numba cannot compile their kernels once they are instrumented.
    for module in "call.terminal", "trunk.terminal", "trunk.fec_encoder", "detect.always":
        importlib.import_module(f"vadmux.{module}")

with atheris.instrument_imports(include=["vadmux", "testbed"]):
    from testbed.block_fuzz import call_blocks, trunk_blocks
    from testbed.link_fuzz import hostile_peer, tampered_datagrams
    from testbed.sip_fuzz import damaged_calls
    from vadmux.data import oneway
    from vadmux.data.datalink import DataLink
    from vadmux.data.packets import PacketKind, encode_packet
    from vadmux.errors import VadmuxError


def packets(data: bytes) -> None:
    source = io.BytesIO(data)
    peer, link = DataLink(True, 1), DataLink(False, 2)
    capture = oneway.OneWayReceiver(lambda offset, piece: None)
    link.accept(peer.fill(4))
    streams = [link.open()]
    while len(choice := source.read(2)) == 2:
        action, size = choice[0] % 8, choice[1]
        stream = streams[choice[0] // 8 % len(streams)]
        if action == 0:
            link.accept(slots := source.read(size).ljust(size // 14 * 14)[: size // 14 * 14])
            capture.accept(slots)
        elif action == 1:
            link.accept(encode_packet(PacketKind.HELLO, source.read(size % 16), peer._peering.hello_seed))
            capture.accept(encode_packet(PacketKind.ONE_WAY, source.read(size // 16), oneway.SEED))
        elif action == 2:
            link.accept(encode_packet(PacketKind(size % 4), source.read(size // 4), peer._peering.send_seed))
        elif action == 3:
            link._streams.multiplexer.push(source.read(size % 32))
        elif action == 4:
            assert len(link.fill(size)) == 14 * size
        elif action == 5:
            stream.write(bytes(16 * size))
        elif action == 6:
            (stream.read, stream.end, stream.reset)[size % 3]()
        else:
            with suppress(VadmuxError):
                streams.append(link.next_opened() or link.open())
        assert link.queued_bytes >= 0 and not (stream.at_end and stream.was_reset)


if __name__ == "__main__":
    targets = {"packets": packets, "datagrams": tampered_datagrams, "peer": hostile_peer}
    targets |= {"blocks": call_blocks, "periods": trunk_blocks, "sip": damaged_calls}
    target = targets.get(" ".join(sys.argv[1:2]))
    if target is None:
        sys.exit(__doc__)
    atheris.Setup([sys.argv[0], *sys.argv[2:]], target)
    atheris.Fuzz()
