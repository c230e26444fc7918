"""A daemon's log: a line for each event on standard error, as text or as JSON."""

import json
import logging

from rootward.findings.model import printable

_TIME = "%Y-%m-%dT%H:%M:%S%z"


class _Formatter(logging.Formatter):
    """Writes an event as one line. Text has its unprintable characters escaped."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment = self.formatTime(record, _TIME)
        text = record.getMessage()
        if self._as_json:
            return json.dumps({"time": moment, "level": record.levelname.lower(), "message": text})
        line = f"{moment} {record.levelname} {printable(text)}"
        if record.exc_info:
            return f"{line}\n{self.formatException(record.exc_info)}"
        return line


def start(log_format: str) -> None:
    """Send this process's log to standard error. The format is "text" or "json"."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(log_format == "json"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
