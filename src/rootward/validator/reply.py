"""What upstream said about one name: a single link of an alias chain."""

from collections.abc import Hashable
from enum import Enum, auto

from msgspec import Struct

from rootward.wire import rtypes, times
from rootward.wire.rrset import RRset

LONGEST_NEGATIVE_TTL = 3 * times.HOUR
"""RFC 2308 §5."""
BESIDE_ALIAS = frozenset({rtypes.DS, rtypes.NSEC, rtypes.RRSIG, rtypes.KEY, rtypes.SIG, rtypes.NXT, rtypes.ANY})
"""The questions that a CNAME at the name does not settle."""


class Kind(Enum):
    ANSWER = auto()
    ALIAS = auto()
    NO_DATA = auto()
    NO_NAME = auto()
    NAME_TOO_LONG = auto()
    """A DNAME applies, but gives no legal name."""


class Reply(Struct, frozen=True):
    """Names are in lower case."""

    name: bytes
    rtype: int
    kind: Kind
    answer: tuple[RRset, ...]
    """The RRsets asked for, a CNAME, or a DNAME. The CNAME that a DNAME implies is made here, never believed."""
    authority: tuple[RRset, ...]
    """SOA, NSEC and NSEC3 only."""
    zone: bytes
    """The closest zone that is known to hold the name, unauthenticated."""
    target: bytes | None = None
    source: Hashable = None
    """Who gave it, so that another can be asked if it is bogus."""
    glue: tuple[RRset, ...] = ()
    """Only for the root's NS records: the addresses that came with them."""
    stray_target: bytes | None = None
    """Of a CNAME that came beside the DNAME, but does not follow from it."""
    is_compact: bool = False
    """RFC 9824: the name does not exist, but the proof is one of no data."""
    is_hearsay: bool = False
    """It is about a CNAME's target, from a server that may not hold that. Only a secure verdict makes it good."""

    @property
    def is_negative(self) -> bool:
        return self.kind is Kind.NO_DATA or self.kind is Kind.NO_NAME

    @property
    def ttl(self) -> int:
        """The lowest of its records, signatures included."""
        rrsets = self.answer + self.authority
        return min([min(r.ttl, r.signature_ttl) if r.signatures else r.ttl for r in rrsets], default=0)
