"""Measures each detector paper's own claims. `benchmarks.detectors` puts the results in the docs."""

from collections.abc import Iterator, Mapping
from typing import TypeAlias

import numpy as np

from testbed.sounds import noise
from vadmux.detect.names import make_detector
from vadmux.lab.detectors.scores import Score, score
from vadmux.lab.detectors.spans import SpanFinder
from vadmux.media.labels import Span
from vadmux.units import FRAME_MS, FRAME_RATE, SAMPLE_RATE, Array, Flags, Samples
from vadmux.voice import VoiceSettings

Labelled: TypeAlias = list[tuple[Samples, list[Span]]]


def decisions(name: str, samples: Array) -> Flags:
    return make_detector(name).process(samples.astype(np.float32))


def as_published(name: str, recordings: Labelled, hangover_ms: float = 0) -> Score:
    """The papers score each decision against the block that it describes, with no look-ahead."""
    total = Score()
    for samples, spans in recordings:
        finder = SpanFinder(VoiceSettings(name, {}, 0, hangover_ms))
        finder.process(samples)
        total += score(finder.sent()[int(finder.detector.delay_ms) // FRAME_MS - 1 :], spans)
    return total


def compression(found: Score) -> float:
    return (found.reclaimed_frames + found.clipped_frames) / (found.speech_frames + found.silent_frames)


def seconds_until_silent(name: str, samples: Array, onset_s: float) -> str:
    last = np.flatnonzero(decisions(name, samples))[-1] / FRAME_RATE
    return "never" if last > len(samples) / SAMPLE_RATE - 1 else f"{last - onset_s:.1f} s"


def lynch(folders: Mapping[str, Labelled]) -> Iterator[tuple[str, str]]:
    found, calls = (compression(as_published("lynch", folders[name])) for name in ("labelled", "room-40db"))
    yield "Data is reduced by 20% to over 50%", f"{found:.0%} on labelled, {calls:.0%} on room-40db"

    detector = make_detector("lynch")
    detector.process(noise(20, -30).astype(np.float32))
    thresholds = []
    for frame in noise(1, -50).astype(np.float32).reshape(FRAME_RATE, -1):
        detector.process(frame)
        thresholds.append(detector.reading.on_threshold)
    settled_ms = FRAME_MS * np.argmax(np.array(thresholds) < 1.1 * thresholds[-1])
    yield (
        "A drop in noise is followed at once",
        f"the threshold is within 10% {settled_ms} ms after a 20 dB drop",
    )

    rises = (
        f"to {dbov}: {seconds_until_silent('lynch', np.r_[noise(5, -60), noise(40, dbov)], 5)}"
        for dbov in (-45, -40, -35, -30)
    )
    yield "A rise is followed in about 5 s", "white noise from -60 dBov " + "; ".join(rises)


def un_kim(folders: Mapping[str, Labelled]) -> Iterator[tuple[str, str]]:
    scores = [
        as_published("un-kim", folders[name])
        for name in ("room-40db", "white-20db", "white-10db", "white-0db")
    ]
    errors = ", ".join(f"{found.frame_error:.1%}" for found in scores)
    false_alarms = ", ".join(f"{1 - found.reclaimed:.1%}" for found in scores)
    yield (
        "Block errors are 0, 2.1, 3.5 and 5.3% when clean and in white noise at 20, 10 and 0 dB",
        f"{errors}, with room-40db as clean; of the silence, {false_alarms} is taken for speech",
    )


def led_family(folders: Mapping[str, Labelled]) -> Iterator[tuple[str, str]]:
    for claim, measure in (
        ("LED II compresses most", compression),
        ("LED II clips most", lambda found: found.clipped),
        ("DLED misdetects least", lambda found: found.frame_error),
    ):
        yield (
            claim,
            "; ".join(
                f"{folder}: "
                + ", ".join(
                    f"`{name}` {measure(as_published(name, folders[folder], 40)):.0%}"
                    for name in ("led", "aled", "led2", "dled")
                )
                for folder in ("phone", "labelled", "white-10db", "room-20db")
            ),
        )


def pencak_nelson(folders: Mapping[str, Labelled]) -> Iterator[tuple[str, str]]:
    calls = [samples for samples, _ in folders["room-20db"]]
    for gain_db in (-40, 6):
        changed = np.concatenate(
            [decisions("np", call) != decisions("np", call * 10 ** (gain_db / 20)) for call in calls]
        )
        yield "Decisions don't depend on gain", f"{changed.mean():.1%} of room-20db changes at {gain_db:+} dB"
    yield (
        "White noise is rejected",
        f"{decisions('np', noise(60, -20)).mean():.1%} of a minute is taken for speech",
    )

    tone = np.r_[
        np.zeros(5 * SAMPLE_RATE), np.sin(2 * np.pi * 1000 * np.arange(20 * SAMPLE_RATE) / SAMPLE_RATE)
    ]
    times = (
        f"at {dbov} dBov: {seconds_until_silent('np', tone * 2**0.5 * 10 ** (dbov / 20) + noise(25, -70), 5)}"
        for dbov in (-47, -26, -4)
    )
    yield "A steady tone is rejected within about 5 s", "1 kHz " + "; ".join(times)


def claims(folders: Mapping[str, Labelled]) -> list[list[str]]:
    """Rows of detector, claim and measurement."""
    checks = {"`lynch`": lynch, "`un-kim`": un_kim, "LED family": led_family, "`np`": pencak_nelson}
    return [[name, *row] for name, check in checks.items() for row in check(folders)]
