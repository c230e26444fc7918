"""A daemon's log: a line for each event on standard error, as text or as JSON."""

import json
import logging

from rootward.findings.model import printable

_TIME = "%Y-%m-%dT%H:%M:%S%z"


class _Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        moment, text = self.formatTime(record, _TIME), record.getMessage()
        if self._as_json:
            return json.dumps({"time": moment, "level": record.levelname.lower(), "message": text})
        trace = f"\n{self.formatException(record.exc_info)}" if record.exc_info else ""
        return f"{moment} {record.levelname} {printable(text)}{trace}"


def start(form: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter(form == "json"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
