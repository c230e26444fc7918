"""Receive a zone by AXFR (RFC 5936 §2.2) or IXFR (RFC 1995 §4). A transfer has no effect until it is complete."""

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
"""One change of an IXFR: True if the record is added or False if it is removed, and the record."""

_MAX_UNPACKED = 20_000
"""How much the builder collects before it is packed, which bounds the memory that a large AXFR takes."""


class TransferFailed(Exception):
    """A zone transfer cannot be used. The exception's text says why."""


class Malformed(TransferFailed):
    """The zone came with a record that no zone file could hold."""


class Inconsistent(TransferFailed):
    """The changes of an IXFR cannot be applied. An AXFR may still succeed."""


def request(ident: int, apex: bytes, soa: RRset | None) -> bytes:
    """Build a transfer request: IXFR if the SOA of the secondary's version is given, and otherwise AXFR."""
    if soa:
        composer = Composer([Question(apex, rtypes.IXFR)], None)
        composer.add(AUTHORITY, [soa], signatures=False)
    else:
        composer = Composer([Question(apex, rtypes.AXFR)], None)
    return composer.finish(ident, 0)


class Incoming:
    """A zone transfer that is being received. `held` is the serial that the secondary has, if any.

    Once it `is_complete` there is a `zone` (AXFR), or there are `steps` (IXFR), or there is neither because the primary
    has nothing newer.
    """

    def __init__(self, apex: bytes, held: int | None, *, incremental: bool) -> None:
        self._apex = apex
        self._own_serial = held
        self._incremental = incremental
        self.is_complete = False
        self.zone: Zone | None = None
        self.steps: list[Step] = []
        self.soa: Record | None = None
        """The primary's SOA, which opens the transfer."""
        self.serial = 0
        """The primary's serial."""
        self._take = self._take_opening_soa
        """The state of the transfer, as the method that takes the next record."""

        # For AXFR.
        self._log = FindingLog()
        self._malformed = FindingLog()
        self._builder = Builder(self._log)
        self._tables = Tables()

        # For IXFR.
        self._is_adding = True
        self._serial_reached = held

    def feed(self, records: list[Record]) -> None:
        """Take the answer section of the next message. Raises TransferFailed."""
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
        """The serial, if the record is the zone's SOA."""
        if record.rtype == rtypes.SOA and record.rclass == IN and record.owner.lower() == self._apex:
            return Soa.from_wire(record.rdata).serial
        return None

    def _is_zone_data(self, record: Record) -> bool:
        """Whether the record belongs in the zone, and is not an SOA."""
        is_data = record.rclass == IN and rtypes.is_data(record.rtype) and record.rtype != rtypes.SOA
        return is_data and names.is_within(record.owner, self._apex)

    def _take_opening_soa(self, record: Record) -> None:
        serial = self._serial_in(record)
        if serial is None:
            raise TransferFailed("it does not start with the zone's SOA")
        self.soa = record
        self.serial = serial
        self._take = self._take_second_record
        is_up_to_date = self._own_serial is not None and not times.serial_lt(self._own_serial, serial)
        self.is_complete = is_up_to_date

    def _take_second_record(self, record: Record) -> None:
        """Tell IXFR from AXFR. A primary may answer an IXFR request with either, and a second SOA starts changes."""
        self._take = self._take_axfr_record
        if self._incremental:
            serial = self._serial_in(record)
            if serial == self.serial:
                raise Inconsistent("it has a new serial, and neither changes nor records")
            if serial is not None:
                self._take = self._take_ixfr_record
        self._take(record)

    def _take_axfr_record(self, record: Record) -> None:
        serial = self._serial_in(record)
        is_closing_soa = serial is not None
        if is_closing_soa and serial != self.serial:
            raise TransferFailed("its last SOA differs from its first")
        if is_closing_soa or self._is_zone_data(record):
            if fault := _fault_in(record, self._apex):
                self._malformed.add(_as_opaque(record, self._apex, fault))
            self._builder.add(record.owner, record.rtype, _ttl_of(record), record.rdata)
        if is_closing_soa or len(self._builder) > _MAX_UNPACKED:
            self._tables.absorb(self._builder.take(), self._log)
        if is_closing_soa:
            nodes = NodeTable.of(self._tables.nodes)
            hashed = NodeTable.of(self._tables.hashed)
            self.zone = Zone(record.owner, nodes, hashed, self._malformed.folded())
            self.is_complete = True

    def _take_ixfr_record(self, record: Record) -> None:
        """Take a record of a changeset, which is the old SOA, the removals, the new SOA and the additions."""
        serial = self._serial_in(record)
        if serial is None:
            if self._is_zone_data(record):
                self._add_step(record)
        elif not self._is_adding:  # The changeset's new SOA.
            self._is_adding = True
            self._serial_reached = serial
        elif serial != self._serial_reached:
            raise Inconsistent(f"its changes go on from serial {serial}, not {self._serial_reached}")
        elif serial == self.serial:  # The closing SOA.
            self.steps.append((True, record))
            self.is_complete = True
        else:  # The next changeset's old SOA.
            self._is_adding = False

    def _add_step(self, record: Record) -> None:
        """Note one change. Adding a faulty record fails the IXFR, so that AXFR follows and the whole zone is checked.

        A faulty record may be removed.
        """
        if self._is_adding:
            fault = _fault_in(record, self._apex)
            if fault:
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
    """The record's TTL. RFC 2181 §8: a TTL with its top bit set counts as 0."""
    return record.ttl if record.ttl <= times.MAX_TTL else 0


def apply_steps(zone: Editable, steps: list[Step], ignored: Container[int] = ()) -> None:
    """Apply the changes of an IXFR to a zone, except to records of the `ignored` types.

    Raises Inconsistent if a record to be removed is not there, or if an RRset grows too large.
    """
    for is_adding, record in steps:
        if record.rtype in ignored:
            continue
        rrset_type = record.rtype
        if record.rtype == rtypes.RRSIG:  # A signature is stored with the RRset that it covers.
            rrset_type = type_covered(record.rdata)
        table = zone.hashed if rrset_type == rtypes.NSEC3 else zone.nodes
        key = names.sort_key(record.owner)
        node = table.get(key) or {}
        if record.rtype == rtypes.SOA:  # The new SOA replaces the old SOA.
            node[rtypes.SOA] = structs.replace(node[rtypes.SOA], rdatas=())
        if is_adding:
            add_record(node, record.owner, record.rtype, _ttl_of(record), record.rdata)
            if message_size(node[rrset_type]) > limits.RRSET_SIZE.value:
                raise Inconsistent(too_large(node[rrset_type]).message)
        elif not remove_record(node, record.rtype, record.rdata):
            owner, rtype = subject(record.owner, record.rtype)
            raise Inconsistent(f"it removes a {rtype} record that {owner} does not have")
        table.put(key, node)
