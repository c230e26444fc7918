"""Send a zone, or its changes (RFC 5936, RFC 1995, RFC 4035 §3.1.5)."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Protocol

from msgspec import structs

from rootward.wire import rtypes, times
from rootward.wire.compose import ANSWER, Composer
from rootward.wire.errors import WireError
from rootward.wire.message import AA, MAX_SIZE, QR, RD, Edns, Message, Option
from rootward.wire.records import Soa
from rootward.wire.rrset import IN, RRset, serial_of
from rootward.zone.changes import Changeset

_USUAL_SIZE = 16_000
"""Compression pointers reach no further."""


class Transferable(Protocol):
    @property
    def soa(self) -> RRset: ...

    def rrsets(self) -> Iterator[RRset]: ...

    def changes_since(self, serial: int) -> Iterator[Changeset] | None: ...


def clients_serial(query: Message) -> int | None:
    """RFC 1995 §3."""
    soas = [record for record in query.authority if record.rtype == rtypes.SOA and record.rclass == IN]
    return Soa.from_wire(soas[0].rdata).serial if soas else None


def contents(zone: Transferable, serial: int | None) -> tuple[str, Iterator[RRset]]:
    """The kind of transfer for a client that has `serial`, which is none if it is up to date, and what to send."""
    soa = zone.soa.signed_by(())
    if serial is not None and (serial == serial_of(soa) or times.serial_lt(serial_of(soa), serial)):
        return "", iter([soa])
    if serial is not None and (changes := zone.changes_since(serial)):
        steps = (rrset for step in changes for rrset in (step.old_soa, *step.removed, step.new_soa, *step.added))
        return "IXFR", chain([soa], steps, [soa])
    rest = (structs.replace(r, rdatas=()) if r.rtype == rtypes.SOA else r for r in zone.rrsets())
    return "AXFR", chain([soa], rest, [soa])


def messages(query: Message, rrsets: Iterable[RRset], reserve: int, options: tuple[Option, ...]) -> Iterator[bytes]:
    """An RRset that fills a message goes a record at a time. Names keep their letter case (RFC 5936 §3.4)."""
    edns = Edns(dnssec_ok=query.dnssec_ok, options=options) if query.edns else None
    flags, composer = QR | AA | query.flags & RD, Composer(query.questions, edns, MAX_SIZE - reserve, keeps_case=True)
    for rrset in rrsets:
        if composer.size < _USUAL_SIZE and composer.add(ANSWER, [rrset], signatures=True):
            continue
        for whole in (rrset, rrset.signature_records()):
            for single in (RRset(whole.owner, whole.rtype, whole.ttl, (data,)) for data in whole.rdatas):
                if composer.size >= _USUAL_SIZE or not composer.add(ANSWER, [single], signatures=False):
                    yield composer.finish(query.id, flags)
                    composer = Composer(query.questions, edns, MAX_SIZE - reserve, keeps_case=True)
                    if not composer.add(ANSWER, [single], signatures=False):
                        raise WireError("a {1} record of {0} is too large to transfer".format(*single.subject))
    yield composer.finish(query.id, flags)
