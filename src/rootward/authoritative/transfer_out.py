"""Build the messages of an outgoing AXFR or IXFR (RFC 5936, RFC 1995, RFC 4035 §3.1.5)."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple, Protocol

from msgspec import structs

from rootward.wire import rtypes, times
from rootward.wire.compose import ANSWER, Composer
from rootward.wire.errors import WireError
from rootward.wire.message import AA, MAX_SIZE, QR, RD, Edns, Message, Option
from rootward.wire.records import Soa
from rootward.wire.rrset import IN, RRset, serial_of
from rootward.zone.changes import Changeset

_USUAL_SIZE = 16_000
"""The size at which the next message is started, since compression pointers reach no further."""


class Transferable(Protocol):
    """One version of a zone, with its journal."""

    @property
    def soa(self) -> RRset: ...

    def rrsets(self) -> Iterator[RRset]: ...

    def changes_since(self, serial: int) -> Iterator[Changeset] | None: ...


class Contents(NamedTuple):
    """What a transfer sends."""

    kind: str
    """Either "AXFR" or "IXFR". It is empty if the client is up to date, and gets only the SOA."""
    rrsets: Iterator[RRset]


def clients_serial(query: Message) -> int | None:
    """The serial that the sender of an IXFR request has: that of the SOA in the authority section (RFC 1995 §3)."""
    for record in query.authority:
        if record.rtype == rtypes.SOA and record.rclass == IN:
            return Soa.from_wire(record.rdata).serial
    return None


def contents(zone: Transferable, serial: int | None) -> Contents:
    """Choose what to send to a client that has `serial`, which is None in an AXFR request."""
    soa = zone.soa.signed_by(())
    if serial is not None:
        own_serial = serial_of(soa)
        if serial == own_serial or times.serial_lt(own_serial, serial):
            return Contents("", iter([soa]))
        if changesets := zone.changes_since(serial):
            return Contents("IXFR", chain([soa], _ixfr_body(changesets), [soa]))
    return Contents("AXFR", chain([soa], _axfr_body(zone.rrsets()), [soa]))


def _ixfr_body(changesets: Iterable[Changeset]) -> Iterator[RRset]:
    for changeset in changesets:
        yield changeset.old_soa
        yield from changeset.removed
        yield changeset.new_soa
        yield from changeset.added


def _axfr_body(rrsets: Iterable[RRset]) -> Iterator[RRset]:
    """What goes between the two SOA records: every RRset, but of the SOA only its signatures."""
    for rrset in rrsets:
        if rrset.rtype == rtypes.SOA:
            yield structs.replace(rrset, rdatas=())
        else:
            yield rrset


def messages(query: Message, rrsets: Iterable[RRset], reserve: int, options: tuple[Option, ...]) -> Iterator[bytes]:
    """Pack RRsets into the messages of a transfer, leaving `reserve` bytes in each for a TSIG or SIG(0).

    An RRset that fills a message goes a record at a time. Names keep their letter case (RFC 5936 §3.4).
    """
    edns = Edns(dnssec_ok=query.dnssec_ok, options=options) if query.edns else None
    flags = QR | AA | (query.flags & RD)

    def new_message() -> Composer:
        return Composer(query.questions, edns, MAX_SIZE - reserve, keeps_case=True)

    composer = new_message()
    for rrset in rrsets:
        if composer.size < _USUAL_SIZE and composer.add(ANSWER, [rrset], signatures=True):
            continue
        for record in _single_records(rrset):
            if composer.size < _USUAL_SIZE and composer.add(ANSWER, [record], signatures=False):
                continue
            yield composer.finish(query.id, flags)
            composer = new_message()
            if not composer.add(ANSWER, [record], signatures=False):
                owner, rtype = record.subject
                raise WireError(f"a {rtype} record of {owner} is too large to transfer")
    yield composer.finish(query.id, flags)


def _single_records(rrset: RRset) -> Iterator[RRset]:
    """Each record of an RRset, and then each of its signatures, as an RRset of its own."""
    for part in (rrset, rrset.signature_records()):
        for data in part.rdatas:
            yield RRset(part.owner, part.rtype, part.ttl, (data,))
