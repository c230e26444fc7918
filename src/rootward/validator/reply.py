"""What upstream said about one name. A response with a CNAME chain is split into one reply for each name."""

from collections.abc import Hashable
from enum import Enum, auto

from msgspec import Struct, structs

from rootward.wire import rtypes, times
from rootward.wire.rrset import RRset

LONGEST_NEGATIVE_TTL = 3 * times.HOUR
"""RFC 2308 §5."""
TYPES_BESIDE_CNAME = frozenset({rtypes.DS, rtypes.NSEC, rtypes.RRSIG, rtypes.KEY, rtypes.SIG, rtypes.NXT, rtypes.ANY})
"""The query types that a CNAME at the name does not settle."""


class Kind(Enum):
    """What a reply says of its name: the data, a redirection, NODATA or NXDOMAIN."""

    ANSWER = auto()
    CNAME_OR_DNAME = auto()
    NODATA = auto()
    NXDOMAIN = auto()
    NAME_TOO_LONG = auto()
    """A DNAME applies, but gives no legal name."""


class Reply(Struct, frozen=True):
    """The records of a response that speak for one name and type. Names are in lower case."""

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
    """The name that a CNAME or DNAME leads to."""
    source: Hashable = None
    """Who gave it, so that another can be asked if it is bogus."""
    glue: tuple[RRset, ...] = ()
    """Only for the root's NS records: the addresses that came with them."""
    stray_target: bytes | None = None
    """The target of a CNAME that came beside the DNAME, but does not follow from it."""
    is_compact: bool = False
    """RFC 9824: the name does not exist, but the proof is one of no data."""
    may_lack_authority: bool = False
    """The name is a CNAME's target, for which the server may not be authoritative. Only a secure verdict will do."""

    @property
    def is_negative(self) -> bool:
        return self.kind is Kind.NODATA or self.kind is Kind.NXDOMAIN

    @property
    def ttl(self) -> int:
        """The lowest TTL of its records, signatures included."""
        rrsets = self.answer + self.authority
        ttls = [min(rrset.ttl, rrset.signature_ttl) if rrset.signatures else rrset.ttl for rrset in rrsets]
        return min(ttls, default=0)

    def with_ttl(self, ttl: int) -> "Reply":
        """A copy whose answer and authority records all have this TTL."""
        answer = tuple([rrset.with_ttl(ttl) for rrset in self.answer])
        authority = tuple([rrset.with_ttl(ttl) for rrset in self.authority])
        return structs.replace(self, answer=answer, authority=authority)
