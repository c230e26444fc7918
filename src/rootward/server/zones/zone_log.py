"""What a server logs about one zone."""

import logging
from collections.abc import Iterable
from pathlib import Path

from rootward.findings.model import Finding
from rootward.keymgr.signing import Signing
from rootward.validator.chain import Clock
from rootward.wire import times

_log = logging.getLogger(__name__)
_REPEAT_AFTER = 6 * times.HOUR


def report(name: str, findings: Iterable[Finding]) -> None:
    """Log each finding with its fix. `name` is that of the zone, or of the file if the zone is not known."""
    for finding in findings:
        more = f" (and {finding.count - 1:,} more like it)" if finding.count > 1 else ""
        level = logging.ERROR if finding.is_error else logging.WARNING
        _log.log(level, "%s: %s%s Fix: %s [%s]", finding.code, finding, more, finding.fix, name)


class ZoneLog:
    """One zone's log. A fault that lasts can be logged a few times a day, and not at each review or retry."""

    def __init__(self, name: str, clock: Clock) -> None:
        self._name = name
        self._clock = clock
        self._logged_at: dict[str, float] = {}

    def report(self, findings: Iterable[Finding]) -> None:
        report(self._name, findings)

    def report_once(self, *findings: Finding, subject: str = "") -> None:
        """Log the findings that have not been logged lately. Give a `subject` if their text changes as time passes."""
        self.report([finding for finding in findings if self.should_log(subject or str(finding))])

    def should_log(self, text: str) -> bool:
        """Whether this text has not been logged lately. From now on, it counts as logged."""
        now = self._clock()
        self._logged_at = {logged: when for logged, when in self._logged_at.items() if 0 <= now - when < _REPEAT_AFTER}
        if text in self._logged_at:
            return False
        self._logged_at[text] = now
        return True

    def forget(self) -> None:
        """Forget what has been logged, once a fault is over, so that the fault is logged at once if it returns."""
        self._logged_at.clear()

    def report_key_changes(self, run: Signing, directory: Path) -> None:
        """Log what a review of the keys has done, and any DS that the operator should now submit."""
        for key in run.made:
            _log.info(
                "%s: made key %d in %s; keep that directory secret, and back it up", self._name, key.tag, directory
            )
        for change in run.changes:
            _log.info("%s: this version's step: %s", self._name, change)
        if run.is_news_for_parent:
            for key in run.keys_for_ds:
                _log.info("give this DS to the registrar: %s", key.ds())
            if until := run.unsigned_until:
                template = "%s: if it was served unsigned, caches may hold such answers until %s: add no DS before"
                _log.info(template, self._name, times.describe_moment(until))
        self.report_once(*run.warnings)
