"""The work that one client query may cause, across its whole CNAME chain and all side queries."""

from rootward import limits
from rootward.findings import resolving as faults
from rootward.findings.errors import Error
from rootward.limits import Limit
from rootward.validator.verdict import Security, Verdict
from rootward.wire.rrset import subject


class OverBudget(Error):
    """A work limit was exceeded. That says nothing about the zones involved, so it is never cached for them."""

    @property
    def verdict(self) -> Verdict:
        """Data that is too costly to validate is bogus. Data that is too costly to fetch is indeterminate."""
        is_from_validation = self.findings[0].code == faults.VALIDATION_LIMIT.code
        security = Security.BOGUS if is_from_validation else Security.INDETERMINATE
        return Verdict(security, self.findings)


_OF_VALIDATION = (limits.VALIDATED_RRSETS, limits.SIGNATURE_CHECKS, limits.FAILED_SIGNATURE_CHECKS, limits.NSEC3_HASHES)


class Budget:
    """Counts the work done for one client query, against each limit."""

    def __init__(self, name: bytes, rtype: int) -> None:
        self._name = name
        self._rtype = rtype
        self._spent: dict[str, int] = {}

    def spent(self, limit: Limit) -> int:
        return self._spent.get(limit.name, 0)

    def refund(self, limit: Limit, amount: int = 1) -> None:
        self._spent[limit.name] = self.spent(limit) - amount

    def spend(self, limit: Limit, amount: int = 1) -> None:
        """Count some work. Raises OverBudget if that exceeds the limit."""
        spent = self.spent(limit) + amount
        self._spent[limit.name] = spent
        if spent > limit.value:
            fault = faults.VALIDATION_LIMIT if limit in _OF_VALIDATION else faults.WORK_LIMIT
            raise OverBudget(fault(*subject(self._name, self._rtype), limit=limit))
