"""Text that is not Unicode. Labels are too short for letter statistics, so known words tell the code page."""

import re
from contextlib import suppress
from pathlib import Path

from vadmux.errors import VadmuxError
from vadmux.media.labels.languages import BY_CODE_PAGE

_ACCENTED = "À-ÖØ-öø-ÿŒœŠšŽž"
_MARKS = "\xa0\u2018\u2019\u201c\u201d\u201e\u2013\u2014\xb4«»…°€®™·•²ºª"
_SIGNS = "¿¡£§©µ±½¼¾³\xd7÷"
# In a Western language accents stand among plain letters, and signs do not follow a letter.
_NOT_WESTERN = re.compile(
    rf"[^\0-\x7f{_ACCENTED}{_MARKS}{_SIGNS}]|[A-Za-z{_ACCENTED}][{_SIGNS}]|[{_SIGNS}][a-z]*[{_SIGNS}]"
    rf"|[{_ACCENTED}]{{4}}|(?<![A-Za-z{_ACCENTED}])(?!(?:[àáåèéíóøÀÅÈÉ]|çà|ää)\b)[{_ACCENTED}]+\b"
)


def from_code_page(path: Path, data: bytes) -> str:
    """Decode text that is not Unicode. Refuse to guess, since a garbled word for silence counts as speech."""
    readings = set()
    for code_page, words in BY_CODE_PAGE.items():
        with suppress(UnicodeDecodeError):
            text = data.decode(code_page)
            telling = [word for word in f"{words.speech} {words.other_sounds}".split() if not word.isascii()]
            # Chinese, Japanese and Korean words need no spaces around them.
            edge = r"\b" * code_page.startswith("cp125")
            if re.search(f"{edge}(?:{'|'.join(telling)}){edge}", text.lower().replace("_", " ")):
                readings.add(text)
    if len(readings) == 1:
        return readings.pop()
    text = data.decode("cp1252", errors="replace").replace("ï»¿", "")
    if odd := _NOT_WESTERN.search(text):
        line = len(re.findall(r"\r*\n|\r", text[: odd.start()])) + 1
        raise VadmuxError(
            f"{path}, line {line}: the text is not UTF-8, and its code page cannot be told; save it as UTF-8"
        )
    return text
