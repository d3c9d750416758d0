"""The file of `sip_users`: a line of NAME:PASSWORD for each phone that may register."""

import codecs
import re

from vadmux.errors import VadmuxError
from vadmux.signalling.calls import is_number

LONGEST_FILE_BYTES = 1 << 20
_HEADINGS = re.compile(r"(?:name|user|username|number|extension) *: *(?:password|secret)", re.IGNORECASE)


def parse_users(data: bytes, file_name: str) -> dict[str, str]:
    """The passwords by name. No message quotes a line, since that could show a password."""
    if len(data) > LONGEST_FILE_BYTES:
        raise VadmuxError(f"{file_name} is longer than {LONGEST_FILE_BYTES:,} bytes")
    is_utf16 = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError:
        raise VadmuxError(f"{file_name} is not UTF-8 text; save it as that") from None
    users: dict[str, str] = {}
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = raw.strip().strip("\ufeff\x1a")
        if not line or line.startswith("#") or (not users and _HEADINGS.fullmatch(line)):
            continue
        name, _, password = (each.strip() for each in line.partition(":"))
        if problem := _problem(name, password, name in users):
            raise VadmuxError(f"{file_name}, line {number}: {problem}")
        users[name] = password
    if not users:
        raise VadmuxError(f"{file_name} has no line of NAME:PASSWORD")
    return users


def _problem(name: str, password: str, is_repeated: bool) -> str | None:
    if not (name and password):
        return "write NAME:PASSWORD, or begin a comment with #"
    if not is_number(name):
        return "a name is up to 64 letters, digits and +*#._~!'()=-, with no domain"
    if is_repeated:
        return f"{name} is there twice"
    if re.search(r"\s#", password):
        return "a comment needs a line of its own"
    if len(password) > 1 and password[0] == password[-1] and password[0] in "\"'":
        return "write the password without quotes"
    return None if password.isprintable() else "the password has a character that cannot be typed"
