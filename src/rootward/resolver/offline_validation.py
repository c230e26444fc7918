"""Offline validation: validate records that were collected earlier, with no network."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

from rootward.dnssec.anchors import Anchors
from rootward.findings.errors import IndeterminateError
from rootward.keys.policy import AlgorithmPolicy
from rootward.resolver.cache.delegations import Routes
from rootward.resolver.resolution import Resolution
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.resolver.validation_context import ValidationContext
from rootward.validator.budget import Budget, OverBudget
from rootward.validator.reply import Reply
from rootward.validator.retry import SECOND_ROUND
from rootward.validator.rrsets import Authenticator
from rootward.validator.verdict import Security, Verdict


class OfflineValidator(ABC):
    """Runs the resolver's own validation on the replies that a subclass supplies."""

    def __init__(self, anchors: Anchors, policy: AlgorithmPolicy, now: int) -> None:
        tracker = AnchorTracker(anchors, Authenticator(policy), lambda: now)
        self._validated = ValidationContext(tracker, (), self, Settings(Routes(()), policy=policy), lambda: now)

    @abstractmethod
    def reply(self, name: bytes, rtype: int, avoid: tuple[Hashable, ...]) -> Reply:
        """The reply to a question, from a source that is not in `avoid`. Raises IndeterminateError."""

    def resolve(self, name: bytes, rtype: int) -> Resolution:
        """Follow and validate the answer to a question."""
        work = self._validated.follow(name, rtype, checking=True)
        try:
            work.send(None)  # Nothing in it waits, so it needs no event loop.
        except StopIteration as finished:
            resolution: Resolution = finished.value
            return resolution
        except OverBudget as error:
            return Resolution(error.verdict)
        except IndeterminateError as error:
            return Resolution(Verdict(Security.INDETERMINATE, error.findings))
        raise RuntimeError("the validator waited for something")

    async def fetch(self, name: bytes, rtype: int, budget: Budget, avoid: tuple[Hashable, ...] = ()) -> list[Reply]:
        if SECOND_ROUND in avoid:
            raise IndeterminateError()
        return [self.reply(name, rtype, avoid)]

    fetch_for_chain = fetch

    def shows_cut(self, name: bytes, signer: bytes, budget: Budget) -> bool:
        return False

    def note_bogus(self, replies: Sequence[Reply]) -> None:  # noqa: B027
        """There are no servers to rank."""
