"""What NSEC and NSEC3 proofs have in common."""

from collections.abc import Set
from typing import Protocol

from msgspec import Struct

from rootward.findings.model import Finding
from rootward.wire import names, rtypes

_NO_DATA = frozenset({rtypes.RRSIG, rtypes.NSEC, rtypes.NXNAME})


class NotProven(Exception):
    """Its text is the cause."""


class Proven(Struct, frozen=True):
    types: Set[int] = frozenset()
    """Those of the name itself, if a record matched it."""
    doubt: Finding | None = None
    """Why the proof is only insecure."""
    is_opted_out: bool = False
    """The name lies in an opt-out span, so it may be at or below an unsigned delegation."""
    is_empty_non_terminal: bool = False
    """Some servers call such a name NXDOMAIN. The proof is signed and the code is not, so the proof wins."""


class Prover(Protocol):
    """Works on authenticated records of one zone. Each method raises NotProven."""

    def no_name(self, name: bytes) -> Proven: ...

    def no_data(self, name: bytes, rtype: int) -> Proven: ...

    def no_closer_match(self, name: bytes, encloser: bytes) -> Proven: ...


def is_parent_side(types: Set[int]) -> bool:
    return rtypes.NS in types and rtypes.SOA not in types


def hides_descendants(types: Set[int]) -> bool:
    """RFC 6840 §4.1: the record of a delegation or of a DNAME says nothing about the names below it."""
    return rtypes.DNAME in types or is_parent_side(types)


def check_type_absent(owner: bytes, types: Set[int], rtype: int) -> None:
    """RFC 4035 §5.4, with RFC 6840 §4.1, §4.3 and §4.4. The bits of pseudo-types are ignored (RFC 4034 §4.1.2)."""
    name = names.to_text(owner)
    if present := [wanted for wanted in (rtype, rtypes.CNAME) if wanted in types and rtypes.is_data(wanted)]:
        raise NotProven(f"the record for {name} lists {rtypes.to_text(min(present))}")
    if rtype == rtypes.ANY and any(rtypes.is_data(listed) and listed not in _NO_DATA for listed in types):
        raise NotProven(f"the record for {name} lists other types")
    if rtype != rtypes.DS and is_parent_side(types):
        raise NotProven(f"the record for {name} is the parent's, and cannot speak for the child zone")
    if rtype == rtypes.DS and rtypes.SOA in types and owner != names.ROOT:
        raise NotProven(f"the record for {name} is the child's, and cannot speak for the parent zone")
