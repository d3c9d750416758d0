"""Whether a label's text means speech. Any text does, unless it names another sound."""

import re
from collections.abc import Sequence

from vadmux.media.labels import languages
from vadmux.media.labels.spans import Labels, Span, merged

_NOISES = {"noise", "noises", "silence", "music", "ambience", "ambiance", "hum", "hiss", "tone"}
_OTHER_SOUNDS = _NOISES | {
    *("silent", "sil", "sp", "pause", "pauses", "gap", "quiet", "inactive", "ns", "nsn"),
    *("nonspeech", "nospeech", "notspeech", "novoice", "noisy", "background", "bg", "ambient", "roomtone"),
    *("static", "buzz", "click", "clicks", "beep", "dtmf", "ringing", "ringback", "typing", "traffic"),
    *("wind", "fan", "breath", "breaths", "breathing", "inhale", "exhale", "cough", "coughing", "sneeze"),
    *("laugh", "laughs", "laughter", "applause", "stille", "rauschen", "geräusch", "musik", "bruit"),
    *("musique", "silencio", "ruido", "música", "silenzio", "rumore", "musica"),
    *languages.OTHER_SOUNDS,
}
_QUALIFIERS = {
    *("room", "floor", "only", "long", "short", "loud", "faint", "soft", "low", "high", "digital"),
    *("leading", "trailing", "initial", "final", "other", "and", "or", "on", "hold"),
}
_SPEECH = {"speech", "voice", "voices", "talk", "talking", "speaker", "talker", "speaking", "vocal"}
_SPEECH |= languages.SPEECH
_NEGATIONS = {"no", "non", "not", *languages.NEGATIONS}
# Chinese, Japanese and Korean join their words, so the known ones are cut out, the longest first.
_JOINED = re.compile(
    "|".join(sorted((word for word in _SPEECH | _OTHER_SOUNDS if word > "\u3000"), key=len, reverse=True))
)
_FALSE, _TRUE = {"0", "false", "no"}, {"1", "true", "yes"}
# "The music" is part of a sentence, where "street noise" is a description.
_SENTENCE_WORDS = {"the", "a", "that", "this", "what", "my", "your", "some", "of", "no", "in"}


def words_of(text: str) -> list[str]:
    """Split text into lower-case words. Digits, underscores and camel case all separate words."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def means_speech(text: str) -> bool:
    words = words_of(_JOINED.sub(r" \g<0> ", text))
    if len(words) == 2 and words[0] in _NEGATIONS and words[1] in _SPEECH:
        return False
    if _SPEECH & set(words) or not _OTHER_SOUNDS & set(words):
        return True
    is_description = len(words) <= 3 and words[-1] in _NOISES and not _SENTENCE_WORDS & set(words)
    return not (is_description or set(words) <= _OTHER_SOUNDS | _QUALIFIERS)


def labels_of(labelled: Sequence[tuple[Span, str]]) -> Labels:
    """Make Labels of spans and their texts. If every text is a yes or a no, such as 1 or 0, yes is speech."""
    texts = dict.fromkeys(text for _, text in labelled)
    is_binary = {text.lower() for text in texts} <= _FALSE | _TRUE
    meanings = {text: text.lower() in _TRUE if is_binary else means_speech(text) for text in texts}
    return Labels(merged(span for span, text in labelled if meanings[text]), texts=meanings)
