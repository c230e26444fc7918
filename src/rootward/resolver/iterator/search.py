"""What the iterator keeps track of while it fetches one reply."""

from msgspec import Struct, field

from rootward.validator.budget import Budget
from rootward.wire.message import Question


class Search(Struct, frozen=True):
    """The state of one `Iterator.fetch`, which its look-ups of name server addresses share."""

    budget: Budget
    waiting: frozenset[bytes] = frozenset()
    """The zones whose name servers this search is for. It cannot look those up again."""
    fresh: set[bytes] = field(default_factory=set)
    """The zones to which it has been referred. Asking their parents again would tell it nothing."""
    looked_up: set[Question] = field(default_factory=set)
    """The address look-ups that it has started."""
