"""Take in a zone, or its changes (RFC 5936 §2.2, RFC 1995 §4). Nothing comes of a transfer until it is whole."""

from collections.abc import Container

from msgspec import structs

from rootward import limits
from rootward.dnssec import nsec3
from rootward.findings import content
from rootward.findings.model import Finding, FindingLog
from rootward.wire import names, rdata, rtypes, times
from rootward.wire.compose import AUTHORITY, Composer
from rootward.wire.errors import TextError
from rootward.wire.message import Question, Record
from rootward.wire.records import Soa, type_covered
from rootward.wire.rrset import IN, RRset, subject
from rootward.zone.builder import Builder, RRsetTooLarge, Tables, message_size, too_large
from rootward.zone.changes import Editable, add_record, remove_record
from rootward.zone.nodes import NodeTable
from rootward.zone.zone import Zone

Step = tuple[bool, Record]
"""Whether the record is added, or else removed."""

_DRAFTS_HELD = 20_000


class TransferFailed(Exception):
    """Its text says why."""


class Malformed(TransferFailed):
    """The zone came with a record that no zone file could hold."""


class Inconsistent(TransferFailed):
    """The whole zone may still be had."""


def request(ident: int, apex: bytes, soa: RRset | None) -> bytes:
    """With the SOA of the version that is held, it asks for changes."""
    composer = Composer([Question(apex, rtypes.IXFR if soa else rtypes.AXFR)], None)
    composer.add(AUTHORITY, [soa] if soa else [], signatures=False)
    return composer.finish(ident, 0)


class Incoming:
    """When it `is_complete`, there is a `zone`, or there are `steps`, or neither if the primary has nothing newer."""

    def __init__(self, apex: bytes, held: int | None, *, incremental: bool) -> None:
        self._apex, self._held, self._incremental = apex, held, incremental
        self.is_complete = False
        self.zone: Zone | None = None
        self.steps: list[Step] = []
        self.soa: Record | None = None
        self.serial = 0
        self._log = FindingLog()
        self._malformed = FindingLog()
        self._builder, self._tables = Builder(self._log), Tables()
        self._take = self._first
        self._is_adding, self._reached = True, held

    def feed(self, records: list[Record]) -> None:
        """Raises TransferFailed."""
        try:
            for record in records:
                if self.is_complete:
                    if self.zone or self.steps:
                        raise TransferFailed("records follow its last SOA")
                    return
                self._take(record)
        except RRsetTooLarge as error:
            raise Malformed(error.finding.message) from None

    def _serial_in(self, record: Record) -> int | None:
        is_soa = record.rtype == rtypes.SOA and record.rclass == IN and record.owner.lower() == self._apex
        return Soa.from_wire(record.rdata).serial if is_soa else None

    def _is_of_the_zone(self, record: Record) -> bool:
        is_data = record.rclass == IN and rtypes.is_data(record.rtype) and record.rtype != rtypes.SOA
        return is_data and names.is_within(record.owner, self._apex)

    def _first(self, record: Record) -> None:
        if (serial := self._serial_in(record)) is None:
            raise TransferFailed("it does not start with the zone's SOA")
        self.soa, self.serial, self._take = record, serial, self._second
        self.is_complete = self._held is not None and not times.serial_lt(self._held, serial)

    def _second(self, record: Record) -> None:
        if self._incremental and self._serial_in(record) == self.serial:
            raise Inconsistent("it has a new serial, and neither changes nor records")
        is_changes = self._incremental and self._serial_in(record) is not None
        self._take = self._change if is_changes else self._whole
        self._take(record)

    def _whole(self, record: Record) -> None:
        is_end = self._serial_in(record) is not None
        if is_end and self._serial_in(record) != self.serial:
            raise TransferFailed("its last SOA differs from its first")
        if is_end or self._is_of_the_zone(record):
            if fault := _fault_in(record, self._apex):
                self._malformed.add(_as_opaque(record, self._apex, fault))
            self._builder.add(record.owner, record.rtype, _ttl_of(record), record.rdata)
        if is_end or len(self._builder) > _DRAFTS_HELD:
            self._tables.absorb(self._builder.take(), self._log)
        if is_end:
            nodes = NodeTable.of(self._tables.nodes)
            self.zone = Zone(record.owner, nodes, NodeTable.of(self._tables.hashed), self._malformed.folded())
            self.is_complete = True

    def _change(self, record: Record) -> None:
        serial = self._serial_in(record)
        if serial is None:
            if self._is_of_the_zone(record):
                self._add_step(record)
        elif not self._is_adding:
            self._is_adding, self._reached = True, serial
        elif serial != self._reached:
            raise Inconsistent(f"its changes go on from serial {serial}, not {self._reached}")
        elif serial == self.serial:
            self.steps.append((True, record))
            self.is_complete = True
        else:
            self._is_adding = False

    def _add_step(self, record: Record) -> None:
        """A faulty record may be removed. If one is added, AXFR follows, so that the whole zone is judged."""
        if self._is_adding and (fault := _fault_in(record, self._apex)):
            raise Inconsistent(_describe(record, fault))
        self.steps.append((self._is_adding, record))


def _fault_in(record: Record, apex: bytes) -> str | None:
    """What is wrong with the record, or None if it is well-formed."""
    try:
        rdata.check(record.rtype, record.rdata)
    except TextError as error:
        return str(error)
    if record.rtype == rtypes.NSEC3 and nsec3.hash_in_owner(record.owner, apex) is None:
        return "its owner is not a base32hex hash directly below the apex"
    return None


def _as_opaque(record: Record, apex: bytes, fault: str) -> Finding:
    """The warning for a faulty record that a zone file could hold too. Raises Malformed for any other."""
    try:
        rdata.check_usable(record.rtype, record.rdata, is_at_apex=record.owner.lower() == apex)
    except TextError:
        raise Malformed(_describe(record, fault)) from None
    if record.rtype == rtypes.NSEC3:
        raise Malformed(_describe(record, fault))
    return content.malformed_data(*subject(record.owner, record.rtype), fault)


def _describe(record: Record, cause: str) -> str:
    owner, rtype = subject(record.owner, record.rtype)
    return f"the {rtype} record of {owner} is faulty: {cause}"


def _ttl_of(record: Record) -> int:
    return record.ttl if record.ttl <= times.MAX_TTL else 0


def apply_steps(zone: Editable, steps: list[Step], ignored: Container[int] = ()) -> None:
    """Raises Inconsistent if a record to be removed is not there, or if an RRset grows too large."""
    for is_adding, record in steps:
        if record.rtype in ignored:
            continue
        covered = type_covered(record.rdata) if record.rtype == rtypes.RRSIG else record.rtype
        table, key = zone.hashed if covered == rtypes.NSEC3 else zone.nodes, names.sort_key(record.owner)
        node = table.get(key) or {}
        if record.rtype == rtypes.SOA:
            node[rtypes.SOA] = structs.replace(node[rtypes.SOA], rdatas=())
        if is_adding:
            add_record(node, record.owner, record.rtype, _ttl_of(record), record.rdata)
            if message_size(node[covered]) > limits.RRSET_SIZE.value:
                raise Inconsistent(too_large(node[covered]).message)
        elif not remove_record(node, record.rtype, record.rdata):
            raise Inconsistent(
                "it removes a {1} record that {0} does not have".format(*subject(record.owner, record.rtype))
            )
        table.put(key, node)
