import json

import numpy as np
import pytest

import vadmux
from tests.test_stored import DATA, STORED, buzzes
from vadmux import VadmuxError, VoiceSettings
from vadmux.wire.announcement import Announcement

CAPTURES = sorted(path.name for path in STORED.glob("line-*.bin") if "trunk" not in path.name)
PLAIN = (STORED / "line-0.2-2-bands.bin").read_bytes()


def slots_of(found):
    return [slot for row in found.frames for slot in row["slots"]]


@pytest.mark.parametrize("name", CAPTURES)
def test_every_stored_capture_lists_all_its_frames_and_all_its_data(name):
    line = (STORED / name).read_bytes()
    found = vadmux.inspect(line, seconds=60)
    assert (found.bands, found.fec) == (5 if "5-bands" in name else 2, "fec" in name)
    assert [row["frame"] for row in found.frames] == list(range(len(line) // 14))
    assert [event["event"] for event in found.sync_events] == ["found"]
    packets = [slot for slot in slots_of(found) if slot["content"] == "data" and slot["slot"] == 1]
    assert sum(packet["bytes"] for packet in packets) == len(vadmux.decode(line, bands=found.bands).data) > 0
    assert {row["stolen_bits"] > 0 for row in found.frames if "codes" in row} >= {"floor" in name}


@pytest.mark.parametrize(
    "voice", [{}, {"bands": 5}, {"data_floor_kbps": 12}, {"fec": True}], ids=lambda voice: "-".join(voice)
)
def test_the_listed_codes_decode_to_what_the_receiver_plays(voice):
    line = vadmux.encode(buzzes()[:9000], DATA, voice=VoiceSettings("always", **voice))
    found = vadmux.inspect(line)
    rows = [row for row in found.frames if row["kind"] == "speech"][:300]
    groups = [slice(0, 2)] if found.bands == 2 else [slice(0, 2), slice(2, 5)]
    codes = [np.concatenate([np.ravel(row["codes"][group], order="F") for group in groups]) for row in rows]
    modes = np.array([[min(sum(row["code_bits"]) - 9, 0)] for row in rows])
    decoder = vadmux.Decoder(1, found.bands)
    sound = decoder.process(np.array(codes)[:, :, None], modes)[decoder.delay_samples :, 0]
    assert np.array_equal(sound, vadmux.decode(line, bands=found.bands).samples[: len(sound)])


def test_flags_and_markers_bound_each_talkspurt():
    rows = vadmux.inspect(PLAIN, 0.04, 1.48).frames
    assert all((row["sync"], row["flag"]) == ("110", row["kind"] == "speech") for row in rows)
    edges = [(a, b) for a, b in zip(rows, rows[1:], strict=False) if a["flag"] != b["flag"]]  # noqa: RUF007
    assert [a.get("marker") or b.get("marker") for a, b in edges] == ["onset", "pause"] * 3


@pytest.mark.parametrize("name", ["line-0.2-2-bands.bin", "line-floor-6.bin", "line-fec-4.bin"])
def test_a_short_stretch_is_as_in_the_whole_listing(name):
    line = (STORED / name).read_bytes()
    assert vadmux.inspect(line, 0.3, 0.03).frames == vadmux.inspect(line, 0, 2).frames[150:165]


def test_a_slip_is_marked_wherever_the_stretch_is():
    bits = np.unpackbits(np.frombuffer(PLAIN, np.uint8))
    slipped = np.packbits(np.insert(bits, 400 * 112, [0] * 5)).tobytes()
    near, far = vadmux.inspect(slipped, 0.79, 0.1), vadmux.inspect(slipped, 0, 0.01)
    assert near.sync_events == far.sync_events
    _, lost, found = near.sync_events
    assert (lost["event"], found["event"], found["offset_bits"]) == ("lost", "found", 5)
    assert 400 < lost["frame"] < found["frame"] < 412
    assert [row["frame"] for row in near.frames if row["sync_event"]] == [lost["frame"], found["frame"]]
    assert {row["sync"] for row in near.frames if row["frame"] >= found["frame"]} == {"110"}


def test_a_damaged_packet_is_not_listed_as_intact():
    line = bytearray(PLAIN)
    line[30 * 14 + 3] ^= 1
    assert {slot["content"] for slot in slots_of(vadmux.inspect(line, 0.05, 0.02))} == {"unknown"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no frames"),
        (np.random.default_rng(0).bytes(100_000), "not a call's capture"),
        (b"RIFF" + bytes(1000), "audio file"),
        ((STORED / "version-1-2-bands.vmx").read_bytes(), r"\.vmx"),
        (Announcement(4, 2, False).frames(50), "trunk"),
    ],
    ids=["empty", "random", "audio", "vmx", "trunk"],
)
def test_other_files_are_refused(content, cause):
    with pytest.raises(VadmuxError, match=cause):
        vadmux.inspect(content)


def test_the_command(capfd):
    from vadmux.cli.main import run

    capture = str(STORED / "line-fec-4.bin")
    assert run(["inspect", capture, "--start", "0.1", "--seconds", "0.01", "--json"]) == 0
    assert [row["fec_block"]["frame"] for row in json.loads(capfd.readouterr().out)["frames"]] == [
        1,
        2,
        3,
        4,
        5,
    ]
    assert run(["inspect", capture, "--seconds", "9"]) == 0
    assert "slots 21 to 23 of 32 in a packet: bytes 0 to 421" in capfd.readouterr().out
    assert run(["inspect", capture, "--start", "9"]) == 2
    assert "--start 9.0 is past the capture's end" in capfd.readouterr().err
