"""A live command's plain log says when each thing happened."""

import logging

from vadmux.cli.logs import _Plain


def test_a_plain_line_starts_with_the_time_in_utc():
    record = logging.makeLogRecord(
        {"msg": "tx is late", "levelno": 30, "levelname": "WARNING", "created": 50700.25}
    )
    assert _Plain().format(record) == "1970-01-01T14:05:00.250+00:00 vadmux: warning: tx is late"
