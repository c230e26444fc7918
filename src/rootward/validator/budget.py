"""The work that one client query may cause, across all its aliases and side queries."""

from rootward import limits
from rootward.findings import resolving as faults
from rootward.findings.errors import Error
from rootward.limits import Limit
from rootward.wire.rrset import subject


class OverBudget(Error):
    """It says nothing about the zones involved, so its outcome is never remembered for them."""

    @property
    def is_from_validation(self) -> bool:
        return self.findings[0].code == faults.VALIDATION_LIMIT.code


_OF_VALIDATION = (limits.VALIDATED_RRSETS, limits.SIGNATURE_CHECKS, limits.FAILED_SIGNATURE_CHECKS, limits.NSEC3_HASHES)


class Budget:
    def __init__(self, name: bytes, rtype: int) -> None:
        self._name, self._rtype = name, rtype
        self._spent: dict[str, int] = {}

    def spent(self, limit: Limit) -> int:
        return self._spent.get(limit.name, 0)

    def refund(self, limit: Limit, amount: int = 1) -> None:
        self._spent[limit.name] = self.spent(limit) - amount

    def spend(self, limit: Limit, amount: int = 1) -> None:
        spent = self.spent(limit) + amount
        self._spent[limit.name] = spent
        if spent > limit.value:
            fault = faults.VALIDATION_LIMIT if limit in _OF_VALIDATION else faults.WORK_LIMIT
            raise OverBudget(fault(*subject(self._name, self._rtype), limit=limit))
