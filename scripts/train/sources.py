"""The recordings that training draws on: the corpus's train/ folder, and Debian's speech packages."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import ndimage

from scripts.train.shaping import unit_power
from vadmux.media.audio import AudioReader, audio_files, read_audio
from vadmux.media.flags import runs_of
from vadmux.units import FRAME_RATE, FRAME_SAMPLES, Array, Flags

PACKAGES = "asterisk-core-sounds-{en,es,fr,it,ru}-g722 fillets-ng-data-{cs,nl} klettres-data ktuberling-data"
_SHARE = Path("/usr/share")
# Some packaged files hold only headers.
_EMPTY_BYTES = 5000
_EVENT_NOISES = ("dog", "rooster", "person", "clock", "birds")

Part: TypeAlias = Literal["all", "fitted", "set aside"]


class Phrase(NamedTuple):
    """A piece of clean speech, at unit power. `speech` has a flag for each frame."""

    samples: Array
    speech: Flags


Voice = list[Phrase]


@dataclass
class Sources:
    """The recorded speech and noise that scenes are built from."""

    readers: list[Voice]
    prompts: list[Voice]
    actors: list[Voice]
    words: list[Voice]
    # Recorded noise by its kind, such as rain: lasting beds, and separate sounds.
    beds: list[list[Array]]
    events: list[list[Array]]
    # Unbroken speech by many voices, to cut babble from.
    chatter: Array


def with_gaps_filled(speech: Flags, frames: int) -> Flags:
    speech = speech.copy()
    for start, end in zip(*runs_of(~speech), strict=True):
        speech[start:end] = 0 < start < end < len(speech) and end - start < frames
    return speech


def _by_rule(frames: Array) -> Flags:
    """Label speech by level, with the corpus's rule. The recording's own noise is never speech."""
    power = ndimage.uniform_filter1d(np.square(frames).mean(axis=1), 5)
    loud = np.percentile(power, 95)
    noise = np.percentile(ndimage.maximum_filter1d(power, 50), 3)
    return with_gaps_filled(power > max(loud / 1000, min(1.5 * noise, loud / 150)), FRAME_RATE // 10)


def _phrases(clean: Array) -> Voice:
    """Cut a recording in its pauses, into pieces of one, two and three phrases."""
    frames = (clean - clean.mean())[: len(clean) // FRAME_SAMPLES * FRAME_SAMPLES].reshape(-1, FRAME_SAMPLES)
    if len(frames) < FRAME_RATE // 5 or not (speech := _by_rule(frames)).any():
        return []
    frames = frames / frames[speech].std()
    starts, ends = runs_of(~speech)
    is_pause = (starts > 0) & (ends < len(speech)) & (ends - starts > FRAME_RATE // 7)
    cuts = [0, *(starts + ends)[is_pause] // 2, len(speech)]
    phrases = []
    for first, last in (pair for step in (1, 2, 3) for pair in zip(cuts, cuts[step:], strict=False)):
        spoken = first + np.flatnonzero(speech[first:last])
        piece = slice(max(first, spoken[0] - 60), min(last, spoken[-1] + 80))
        if frames[spoken].std() > 0.25:
            phrases.append(Phrase(frames[piece].ravel(), speech[piece]))
    return phrases


def _read(path: Path) -> Array:
    """Read a file, ignoring warnings. Some packaged files lack their last Ogg page, which does no harm."""
    with AudioReader(path, channel=0) as reader:
        return np.concatenate(list(reader))


def _voices(groups: Iterable[Iterable[Path]], most_files: int) -> list[Voice]:
    voices = []
    for group in groups:
        paths = sorted(path for path in group if path.stat().st_size > _EMPTY_BYTES)
        voice = [
            phrase for path in paths[:: len(paths) // most_files + 1] for phrase in _phrases(_read(path))
        ]
        voices += [voice] if voice else []
    if not voices:
        raise SystemExit(f"training needs Debian's {PACKAGES}")
    return voices


def _of_part(paths: Iterable[Path], part: Part) -> list[Path]:
    """Every fifth LibriSpeech reader is set aside, and every fifth recording of each kind of noise.

    FLEURS does not name its readers, so none of its recordings is sure to be another talker.
    """
    chosen, seen = [], Counter[str]()
    for path in paths:
        kind = path.stem.split("-")[0]
        seen[kind] += 1
        set_aside = kind != "fleurs" and seen[kind] % 5 == 0
        if part == "all" or set_aside == (part == "set aside"):
            chosen.append(path)
    return chosen


def _packaged_voices() -> tuple[list[Voice], list[Voice], list[Voice]]:
    prompts = _voices(
        (one.glob("[adpqv]*-*.g722") for one in sorted(_SHARE.glob("asterisk/sounds/*_*_*"))), 250
    )
    parts = (f"games/fillets-ng/sound/*/{tongue}/*-{fish}-*.ogg" for tongue in ("cs", "nl") for fish in "mv")
    actors = _voices(map(_SHARE.glob, parts), 300)
    folders = [*_SHARE.glob("ktuberling/sounds/*/"), *_SHARE.glob("klettres/*/*/")]
    return prompts, actors, _voices((folder.glob("*.[ow][gpa][guv]*") for folder in sorted(folders)), 30)


def load_sources(train: Path, part: Part) -> Sources:
    readers = _voices(([path] for path in _of_part(audio_files(train / "talkers"), part)), 2)
    # All the packaged voices are used in training, so held-out scenes use readers instead.
    prompts, actors, words = (readers, readers, readers) if part == "set aside" else _packaged_voices()
    noises: dict[str, list[Array]] = {}
    for path in _of_part(audio_files(train / "noise"), part):
        noises.setdefault(path.stem.split("-")[0], []).append(unit_power(read_audio(path)))
    chatter = [phrase.samples for voice in readers + prompts + actors for phrase in voice[:8]]
    order = np.random.default_rng(0).permutation(len(chatter))
    return Sources(
        readers,
        prompts,
        actors,
        words,
        beds=[clips for kind, clips in noises.items() if kind not in _EVENT_NOISES],
        events=[noises[kind] for kind in _EVENT_NOISES if kind in noises],
        chatter=np.concatenate([chatter[index] for index in order]),
    )
