"""Lines appended on a thread, to a disk that may be slow or full."""

import errno
import os
import threading
from types import SimpleNamespace

import pytest

from testbed.processes import wait_for
from vadmux.errors import VadmuxError
from vadmux.media import line_log
from vadmux.media.line_log import LineLog


@pytest.fixture
def disk(monkeypatch):
    """It takes `room` more bytes, and only while it is `awake`."""
    state = SimpleNamespace(room=1 << 20, awake=threading.Event())

    def write(file, data):
        state.awake.wait()
        if not (part := data[: state.room]):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        state.room -= len(part)
        return os.write(file, part)

    state.awake.set()
    monkeypatch.setattr(line_log, "os", SimpleNamespace(**vars(os) | {"write": write}))
    monkeypatch.setattr(line_log, "_RETRY_S", 0.01)
    monkeypatch.setattr(line_log, "_CLOSING_S", 30)
    return state


def test_it_appends_after_a_torn_line_and_follows_a_rotation(tmp_path, disk):
    (path := tmp_path / "log").write_text("torn")
    (log := LineLog(path)).add("one")
    wait_for(lambda: not log.waiting, "the line")
    old = path.rename(tmp_path / "old")
    log.add("two")
    log.close()
    assert (old.read_text(), path.read_text(), log.lost) == ("torn\none\n", "two\n", 0)


def test_a_stalled_disk_holds_nobody_up(tmp_path, disk):
    log = LineLog(path := tmp_path / "log")
    disk.awake.clear()
    for number in range(3):
        log.add(str(number))
    assert log.waiting == 3
    disk.awake.set()
    log.close()
    assert path.read_text() == "0\n1\n2\n"


def test_lines_outlast_a_full_disk_whole_and_in_order(tmp_path, disk, caplog):
    log, disk.room = LineLog(path := tmp_path / "log"), 9
    for line in "first", "second", "third":
        log.add(line)
    wait_for(lambda: log.failure, "the failure")
    assert path.read_text() == "first\n" and "No space" in caplog.text
    disk.room = 100
    wait_for(lambda: not log.failure, "room")
    log.close()
    assert (path.read_text(), log.lost) == ("first\nsecond\nthird\n", 0)


def test_lines_that_are_given_up_are_logged(tmp_path, disk, caplog, monkeypatch):
    monkeypatch.setattr(line_log, "MOST_WAITING", 2)
    log, disk.room = LineLog(tmp_path / "log"), 0
    for line in "first", "second", "third":
        log.add(line)
    log.close()
    assert log.lost == 3 and all(f"log: {line}" in caplog.text for line in ("first", "second", "third"))


def test_what_cannot_be_written_is_refused_at_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "unread")
    for path in tmp_path, tmp_path / "missing" / "log", pipe:
        with pytest.raises(VadmuxError, match="cannot write"):
            LineLog(path)
