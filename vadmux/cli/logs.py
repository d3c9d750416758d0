"""Logs on standard error: short lines that start with the time in UTC, or one JSON object a line."""

import json
import logging
from datetime import UTC, datetime


def _time_of(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{_time_of(record)} vadmux: {level}{super().format(record)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return json.dumps(
            {"time": _time_of(record), "level": record.levelname.lower(), "message": super().format(record)}
        )


def start_logging(as_json: bool, level: int = logging.INFO) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else _Plain())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("vadmux").setLevel(level)
    # A malformed request gets its 400; a traceback for each would let anyone fill the log.
    logging.getLogger("aiohttp.server").addFilter(_is_not_bad_request)


def _is_not_bad_request(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return type(error).__module__ != "aiohttp.http_exceptions"
