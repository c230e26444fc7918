"""What a server does with a query, as a pure function that both harnesses use."""

import struct
from typing import NamedTuple

import dns.flags
import dns.message
import dns.rcode
import dns.rrset

from trees import content, copies, lies
from trees.model import BALANCERS, FORGERS, LAME, NO_EDNS, STALE, Question, Quirk, Role, holder

CLOSED = b""
_HEADER = struct.Struct("!6H")
_LARGEST_ON_NARROW_PATH = 700
_SMALLEST_PAYLOAD = 512
_EXTRA_RECORDS = {
    Quirk.TWO_OPTS: b"\0" + struct.pack("!HHIH", 41, 1232, dns.flags.DO, 0),
    Quirk.ADDITIONAL_CUT_SHORT: b"\0" + struct.pack("!HH", 1, 1),
    Quirk.ADDITIONAL_BAD_ADDRESS: b"\0" + struct.pack("!HHIH", 1, 1, 60, 3) + b"\1\2\3",
}
_ERRORS = {
    Role.REFUSED: dns.rcode.REFUSED,
    Role.SERVFAIL: dns.rcode.SERVFAIL,
    Role.BALANCER_SERVFAIL: dns.rcode.SERVFAIL,
    Role.BALANCER_NOTIMP: dns.rcode.NOTIMP,
}


class Reply(NamedTuple):
    delay: float
    wire: bytes | None
    """None if nothing comes back, and CLOSED if the server closes the connection."""


def respond(server, query, tcp):
    """TCP takes a second round trip, for its handshake."""
    delay = 2 * server.round_trip if tcp else server.round_trip
    return Reply(delay, _through_quirk(server, query, tcp))


def question_in(message):
    asked = message.question[0]
    return Question(str(asked.name).lower(), asked.rdtype.name)


def _through_quirk(server, wire, tcp):
    quirk = server.quirk
    if quirk is Quirk.SILENT or (tcp and quirk is Quirk.TCP_SILENT):
        return None
    if tcp and quirk is Quirk.TCP_CLOSED:
        return CLOSED
    query = dns.message.from_wire(wire)
    if quirk in NO_EDNS and query.opt:
        return _format_error(query, quirk)
    response = _by_role(server, query, wire, tcp)
    if response is None:
        return None
    if quirk is Quirk.DROPS_LARGE and not tcp and len(response) > _LARGEST_ON_NARROW_PATH:
        return None
    if quirk is Quirk.TRAILING_BYTES:
        return response + b"\0\xff\0\xff"
    if quirk in _EXTRA_RECORDS and query.opt:
        return _with_additional(response, _EXTRA_RECORDS[quirk])
    return response


def _format_error(query, quirk):
    flags = dns.flags.QR | dns.rcode.FORMERR
    if quirk is Quirk.FORMERR_HEADER_ONLY:
        return _HEADER.pack(query.id, flags, 0, 0, 0, 0)
    if quirk is Quirk.FORMERR_FALSE_COUNTS:
        return _HEADER.pack(query.id, flags, 1, 0, 0, 1)
    response = _error(query, dns.rcode.FORMERR)
    if quirk is Quirk.FORMERR_WITH_QUESTION:
        response.use_edns(False)
    else:
        response.opt = query.opt
    return response.to_wire()


def _with_additional(wire, record):
    *fields, additional_count = _HEADER.unpack_from(wire)
    return _HEADER.pack(*fields, additional_count + 1) + wire[_HEADER.size :] + record


def _by_role(server, query, wire, tcp):
    question = question_in(query)
    zone = holder(server.roles, question)
    role = server.roles.get(zone, Role.REFUSED)
    if role in LAME or (role in BALANCERS and question.rdtype != "A"):
        return _failure(query, role)
    if role in STALE and server.quirk in NO_EDNS:
        role = Role.UNSIGNED_COPY  # Its signatures are never sent.
    authority = copies.authority(zone, role)
    if not _lies_about(question, zone, role, query):
        return authority.handle(wire, tcp=tcp)
    response = dns.message.from_wire(authority.handle(wire, tcp=True))
    _lie(response, zone, role)
    size = 65535 if tcp else max(query.payload, _SMALLEST_PAYLOAD)
    return response.to_wire(max_size=size, prefer_truncation=True, want_shuffle=False)


def _lies_about(question, zone, role, query):
    if role in FORGERS:
        return question == content.forged_question(zone)
    if role in BALANCERS:
        return question.name in (zone.name("c"), zone.name("b.c"))
    if role is Role.MADE_TO_ORDER:
        return question.name == zone.name("www") and question.rdtype != "A" and bool(query.ednsflags & dns.flags.DO)
    return role is Role.OVERREACHES


def _lie(response, zone, role):
    if role in FORGERS:
        lies.forge(response, zone, role)
    elif role in BALANCERS:
        response.set_rcode(dns.rcode.NXDOMAIN)
    elif role is Role.MADE_TO_ORDER:
        lies.deny_to_order(response, zone)
    else:
        lies.overreach(response, zone)


def _failure(query, role):
    if role is Role.BALANCER_DROPS:
        return None
    if role in _ERRORS:
        return _error(query, _ERRORS[role]).to_wire()
    referral = _error(query, dns.rcode.NOERROR)
    referral.authority = [dns.rrset.from_text(".", copies.TTL, "IN", "NS", "ns0.")]
    if role is Role.UPWARD_WITH_AA:
        referral.flags |= dns.flags.AA
    return referral.to_wire()


def _error(query, rcode):
    response = dns.message.make_response(query, our_payload=1232)
    response.set_rcode(rcode)
    return response
