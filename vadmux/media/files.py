"""Binary input and output by name, where `-` is standard input or output."""

import errno
import os
import secrets
import shutil
import stat
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from vadmux.config.option import FileName as FileName
from vadmux.errors import VadmuxError


def is_standard(path: FileName) -> bool:
    return os.fspath(path) == "-"


def is_seekable(file: BinaryIO) -> bool:
    """Whether a file is a regular one that can seek. On Windows a pipe falsely claims that it can."""
    try:
        return stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except (OSError, ValueError):  # in memory
        return file.seekable()


@contextmanager
def input_file(path: FileName) -> Iterator[BinaryIO]:
    """Open a file to read. Standard input is left open afterwards."""
    if is_standard(path):
        yield sys.stdin.buffer
        return
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise VadmuxError(f"cannot read {path}: {error.strerror}") from error
    with file:
        yield file


def refuse_input_as_output(path: FileName, inputs: Iterable[FileName | None]) -> None:
    """Refuse to write over an input, under whatever name or link it is reached."""
    target = Path(path)
    if is_standard(path) or not target.is_file():
        return
    for source in inputs:
        if source is None:
            continue
        same = False
        with suppress(OSError):
            status = os.fstat(sys.stdin.fileno()) if is_standard(source) else Path(source).stat()
            same = os.path.samestat(status, target.stat())
        if same:
            raise VadmuxError(f"{path} is also an input; choose another name for the output")


def refuse_unwritable(path: FileName) -> None:
    """Refuse an output that surely cannot be written, without making or changing anything."""
    target = Path(os.path.realpath(path))
    if is_standard(path) or (os.access(path, os.W_OK) and not target.is_dir()):
        return
    if target.is_dir():
        cause = errno.EISDIR
    elif not target.parent.is_dir():
        cause = errno.ENOTDIR if target.parent.exists() else errno.ENOENT
    elif not os.access(target.parent, os.W_OK):
        cause = errno.EACCES
    else:
        return
    raise VadmuxError(f"cannot write {path}: {os.strerror(cause)}")


def open_output(path: FileName) -> BinaryIO:
    """Open a file to write in place: for devices, pipes, and recordings that must survive a crash."""
    return _create(Path(path), "wb", path)


@contextmanager
def output_file(path: FileName, inputs: Iterable[FileName | None] = ()) -> Iterator[BinaryIO]:
    """Open a file that appears whole when the block ends, or not at all if it raises."""
    refuse_input_as_output(path, inputs)
    if is_standard(path):
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    if Path(path).exists() and not Path(path).is_file():
        with open_output(path) as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".vadmux-{secrets.token_hex(6)}.part")
    file = _create(draft, "xb", path)
    try:
        with file:
            yield file
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _create(path: Path, mode: str, shown_as: FileName) -> BinaryIO:
    try:
        return path.open(mode)  # type: ignore[return-value]
    except OSError as error:
        raise VadmuxError(f"cannot write {shown_as}: {error.strerror}") from error
