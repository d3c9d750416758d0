"""Whether fax, caller ID and DTMF cross a loaded line, and how much audio is mistaken for a modem.

python -m benchmarks.modems [fax] [messages] [dtmf] [mistakes]
"""

import sys
import time
from collections.abc import Callable
from difflib import SequenceMatcher
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from testbed.busy_trunk import Busy, BusyCall, BusyTrunk, caller_ids_read, digits_across, send_fax, texts_read
from testbed.places import CORPUS, need_folder
from vadmux import TrunkRun, VoiceSettings, load_recordings, read_audio
from vadmux.detect.vbd import VbdDetector
from vadmux.media.audio import audio_files
from vadmux.trunk.signals import SignalWatch

TALKERS, MUSIC = CORPUS / "talkers", Path("/usr/share/asterisk/moh")
OVERLOADS, TRIES, CALL = (72, 96), 10, "a call with a floor of 12 kbps"
TEXT = "PLEASE CALL ME ON 5550123 GA"
speech = cache(lambda: load_recordings(need_folder(TALKERS)))


def loaded(ends: int = 1) -> dict[str, Callable[[int], Busy]]:
    """Each makes a line from a seed."""

    def trunk(talkers: int, seed: int) -> Busy:
        return BusyTrunk(TrunkRun(talkers, 24, bit_dropping=True, seed=seed), speech(), ends)

    call = partial(BusyCall, VoiceSettings(data_floor_kbps=12))
    return {f"{talkers} on 24": partial(trunk, talkers) for talkers in OVERLOADS} | {CALL: call}


def faxes() -> None:
    with TemporaryDirectory() as scratch:
        for correcting in False, True:
            idle = send_fax(BusyTrunk(TrunkRun(1, 24), speech(), 2), Path(scratch), correcting)
            print(f"error correction {('off', 'on')[correcting]}; an idle trunk takes {idle.seconds:.1f} s")
            for name, line in loaded(ends=2).items():
                calls = [send_fax(line(seed), Path(scratch), correcting, seed=seed) for seed in range(TRIES)]
                whole = sum(call.both_said_ok and not call.rows_missing for call in calls)
                slowest = max(call.seconds for call in calls) / idle.seconds
                print(
                    f"  {name}: {whole} of {TRIES} pages whole, within {slowest:.2f} times that, "
                    f"at {min(call.bit_rate for call in calls):,} bit/s or more"
                )


def messages() -> None:
    for name, line in loaded().items():
        for standard in "Bell 202", "V.23":
            print(f"{name}: {standard} caller ID read {caller_ids_read(line(0), standard, TRIES)} of {TRIES}")
        print(f"{name}: Baudot text read {texts_read(line(0), TEXT, TRIES).count(TEXT)} of {TRIES}")


def dtmf() -> None:
    cases: list[tuple[str, Callable[[], Busy], int, bool]] = [
        (f"{run.talkers} on {run.bearers}", partial(BusyTrunk, run, speech()), channels, together)
        for run in (TrunkRun(8, 4), TrunkRun(48, 24), TrunkRun(96, 24, bit_dropping=True))
        for channels, together in ((4, False), (8, True))
    ]
    cases.append((CALL, partial(loaded()[CALL], 0), 1, False))
    for name, line, channels, together in cases:
        for as_events in True, False:
            sent, heard = digits_across(line(), 1000 // channels, channels, as_events, together)
            pairs = [SequenceMatcher(None, *pair, False) for pair in zip(sent, heard, strict=True)]
            right = sum(block.size for pair in pairs for block in pair.get_matching_blocks())
            print(
                f"{name}, {channels} dialling{' together' * together}, {('tones', 'events')[as_events]}: "
                f"{right:,} of 1,000 in order, and {sum(map(len, heard)) - right} others"
            )


def mistakes() -> None:
    names = "phone", "meetings", "labelled", "talkers", "noisy/*", "calls/*", "train/talkers", "train/noise"
    sets = {
        name: [file for each in need_folder(CORPUS).glob(name) for file in audio_files(each)]
        for name in names
    }
    for name, files in (sets | {"hold music": sorted(MUSIC.iterdir())}).items():
        hops = np.concatenate([VbdDetector(1).process(read_audio(file)[:, None]) for file in files])
        print(f"{name}: {hops.mean():.2%} of {len(hops) // 100:,} s is taken for a modem")
    noise = np.random.default_rng(0).normal(0, 0.05, (120, 1000)).astype(np.float32)
    for name, bank in ("modems", VbdDetector(1000)), ("modems and DTMF", SignalWatch(1000, 16)):
        bank.process(noise)
        start = time.process_time()
        for _ in range(1000):
            bank.process(noise)
        print(
            f"listening to 1,000 talkers for {name} takes {(time.process_time() - start) / 10:.1%} of a core"
        )


if __name__ == "__main__":
    parts = {"fax": faxes, "messages": messages, "dtmf": dtmf, "mistakes": mistakes}
    for part in sys.argv[1:] or parts:
        parts[part]()
