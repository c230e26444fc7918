"""Run the real validator on the responses in a survey."""

from collections.abc import Hashable

from rootward.diagnose import responses
from rootward.diagnose.survey import Survey
from rootward.findings import resolving as faults
from rootward.findings.errors import IndeterminateError
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.offline_validation import OfflineValidator
from rootward.validator.reply import Reply
from rootward.validator.validator import holder_of
from rootward.wire import names
from rootward.wire.rrset import subject

_MAX_FAILURES_NAMED = 4


class SurveyValidator(OfflineValidator):
    """Gives the verdict that a validating resolver would give, had it received these very responses."""

    def __init__(self, survey: Survey, policy: AlgorithmPolicy) -> None:
        anchors = {}
        for apex in {owner for owner, _ in survey.anchors}:
            anchors[apex] = tuple(record for owner, record in survey.anchors if owner == apex)
        super().__init__(anchors, policy, survey.now)
        self._survey = survey

    def reply(self, name: bytes, rtype: int, avoid: tuple[Hashable, ...]) -> Reply:
        """The first reply to a question from a server that is not in `avoid`. Raises IndeterminateError."""
        zone = responses.zone_of(self._survey, holder_of(name, rtype))
        failures = []
        if zone:
            for host, outcome in responses.outcomes(self._survey, zone, name, rtype):
                if isinstance(outcome, Reply) and outcome.source not in avoid:
                    return outcome
                if isinstance(outcome, str):
                    failures.append(f"{host} {outcome}")
            failures += [f"{host} {host.silence}" for host in zone.hosts if host.silence]
        causes = "; ".join(failures[:_MAX_FAILURES_NAMED]) or "none was asked"
        servers = f"the name servers of {names.to_text(zone.apex if zone else name)}"
        raise IndeterminateError(faults.NO_SERVER_ANSWERED(*subject(name, rtype), causes=causes, servers=servers))
