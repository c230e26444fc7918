"""What a server logs about one zone."""

import logging
from collections.abc import Iterable
from pathlib import Path

from rootward.findings.model import Finding
from rootward.keymgr.signing import Signing
from rootward.validator.chain import Clock
from rootward.wire import times

_log = logging.getLogger(__name__)
_SAY_AGAIN_AFTER = 6 * times.HOUR


def report(name: str, findings: Iterable[Finding]) -> None:
    for finding in findings:
        more = f" (and {finding.count - 1:,} more like it)" if finding.count > 1 else ""
        level = logging.ERROR if finding.is_error else logging.WARNING
        _log.log(level, "%s: %s%s Fix: %s [%s]", finding.code, finding, more, finding.fix, name)


class ZoneLog:
    def __init__(self, name: str, clock: Clock) -> None:
        self._name, self._clock = name, clock
        self._said: dict[str, float] = {}

    def report(self, findings: Iterable[Finding]) -> None:
        report(self._name, findings)

    def report_once(self, *findings: Finding, subject: str = "") -> None:
        """For a trouble that lasts. Give a `subject` if its words change as time passes."""
        self.report([finding for finding in findings if self.is_worth_saying(subject or str(finding))])

    def is_worth_saying(self, words: str) -> bool:
        """A trouble that lasts is logged a few times a day, and not at each review or retry."""
        now = self._clock()
        self._said = {said: when for said, when in self._said.items() if 0 <= now - when < _SAY_AGAIN_AFTER}
        is_new = words not in self._said
        self._said.setdefault(words, now)
        return is_new

    def forget(self) -> None:
        """Once a trouble is over, its return is news."""
        self._said.clear()

    def tell_of_keys(self, run: Signing, directory: Path) -> None:
        for key in run.made:
            _log.info(
                "%s: made key %d in %s; keep that directory secret, and back it up", self._name, key.tag, directory
            )
        for change in run.changes:
            _log.info("%s: this version's step: %s", self._name, change)
        for key in run.for_the_parent if run.is_news_for_parent else ():
            _log.info("give this DS to the registrar: %s", key.ds())
        if run.is_news_for_parent and (until := run.unsigned_until):
            words = "%s: if it was live unsigned, caches may hold that until %s: add no DS before"
            _log.info(words, self._name, times.describe_moment(until))
        self.report_once(*run.warnings)
