"""What NSEC and NSEC3 proofs have in common."""

from collections.abc import Set
from typing import Protocol

from msgspec import Struct

from rootward.findings.model import Finding
from rootward.wire import names, rtypes

_NO_DATA = frozenset({rtypes.RRSIG, rtypes.NSEC, rtypes.NXNAME})


class NotProven(Exception):
    """The records do not prove what was claimed. The exception's text is the cause."""


class Proven(Struct, frozen=True):
    """What a successful proof of non-existence has shown."""

    types: Set[int] = frozenset()
    """The types that exist at the name itself, if a record matched the name."""
    insecure_reason: Finding | None = None
    """Why the proof is only insecure, if it is."""
    is_opted_out: bool = False
    """The name lies in an opt-out span, so it may be at or below an unsigned delegation."""
    is_empty_non_terminal: bool = False
    """Some servers call such a name NXDOMAIN. The proof is signed and the RCODE is not, so the proof wins."""


class Prover(Protocol):
    """Checks proofs of non-existence against the authenticated records of one zone. Each method raises NotProven."""

    def no_name(self, name: bytes) -> Proven:
        """Prove NXDOMAIN."""

    def no_data(self, name: bytes, rtype: int) -> Proven:
        """Prove NODATA."""

    def no_closer_match(self, name: bytes, encloser: bytes) -> Proven:
        """Prove that the wildcard directly below `encloser` is the best match for the name."""


def is_parent_side(types: Set[int]) -> bool:
    """Whether an NSEC or NSEC3 record with these types is the parent's record at a delegation."""
    return rtypes.NS in types and rtypes.SOA not in types


def hides_descendants(types: Set[int]) -> bool:
    """Whether the record is a delegation's or a DNAME's, and so says nothing of names below (RFC 6840 §4.1)."""
    return rtypes.DNAME in types or is_parent_side(types)


def check_type_absent(owner: bytes, types: Set[int], rtype: int) -> None:
    """Raise NotProven unless a record with these types proves NODATA for `rtype`.

    RFC 4035 §5.4, with RFC 6840 §4.1, §4.3 and §4.4. The bits of pseudo-types are ignored (RFC 4034 §4.1.2).
    """
    name = names.to_text(owner)
    present = [denied for denied in (rtype, rtypes.CNAME) if denied in types and rtypes.is_data(denied)]
    if present:
        raise NotProven(f"the record for {name} lists {rtypes.to_text(min(present))}")
    if rtype == rtypes.ANY and any(rtypes.is_data(listed) and listed not in _NO_DATA for listed in types):
        raise NotProven(f"the record for {name} lists other types")
    if rtype != rtypes.DS and is_parent_side(types):
        raise NotProven(f"the record for {name} is the parent's, and cannot speak for the child zone")
    if rtype == rtypes.DS and rtypes.SOA in types and owner != names.ROOT:
        raise NotProven(f"the record for {name} is the child's, and cannot speak for the parent zone")
