"""A label file's text, in whatever encoding, cut into rows of fields at whatever separates them."""

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from vadmux.errors import VadmuxError
from vadmux.media.labels.code_pages import from_code_page

LARGEST_FILE = 64 * 2**20
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])[\t,;]")
# A spreadsheet's quoted cell may run over several lines.
_ROW = re.compile(r'(?m)^(?:[,;]"(?:[^"]|""){0,2000}"(?=[,;]|$)|.)*')
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class LabelRow(NamedTuple):
    """One row of a label file. `location` is its file and line number, for error messages."""

    location: str
    text: str


def decoded(path: Path) -> str:
    if path.stat().st_size > LARGEST_FILE:
        raise VadmuxError(f"{path} is too large for a label file: the limit is {LARGEST_FILE >> 20} MB")
    data = path.read_bytes()
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and (data[:4:2] == b"\0\0" or data[1:4:2] == b"\0\0"):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = from_code_page(path, data) if encoding == "utf-8" else data.decode(encoding, errors="replace")
    text = re.sub("[\ufeff\x1a\u200b\0]|\u00ef\u00bb\u00bf", "", text).replace("\N{NO-BREAK SPACE}", " ")
    return re.sub(r"\r*\n|\r", "\n", text)


def lines_of(path: Path, text: str) -> Iterator[LabelRow]:
    """The rows of a label file, without comments and empty rows."""
    number = 0
    for row in _ROW.finditer(text) if "\t" not in text else re.finditer(r"(?m)^.*", text):
        number, line = number + 1, row[0].replace("\n", " ")
        # Audacity puts a label's frequency range on a line of its own, after a backslash.
        is_comment = line.lstrip().startswith(("#", ";;", "\\")) and not _SPREADSHEET_ERROR.match(line)
        if line.strip(' \t,;"') and not is_comment:
            yield LabelRow(f"{path}, line {number}", line)
        number += row[0].count("\n")


def split_at(line: LabelRow, separator: str) -> list[str]:
    """Split a row into fields. A space as the separator stands for any run of white space."""
    if separator == " ":
        return [field.strip('"') for field in line.text.split()]
    try:
        fields = next(csv.reader([line.text], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise VadmuxError(f"{line.location}: {error}") from None
    return [field.strip() for field in fields]


def fields_of(line: LabelRow) -> list[str]:
    """Split a row of a file that has no header. Its first field shows what the separator is."""
    first_word = line.text.split(maxsplit=1)[0]
    if first_word.isalpha():
        return split_at(line, " ")
    unquoted = re.sub(r'"[^"]*"', "0.0", first_word)
    if ";" in unquoted:
        return split_at(line, ";")
    has_commas = unquoted.endswith(",") or unquoted.count(",") > 1 or re.search(r"[.A-Z].*,|,.*\.", unquoted)
    is_lone_pair = line.text.strip() == first_word and "," in unquoted
    return split_at(line, "," if has_commas or is_lone_pair else " ")
