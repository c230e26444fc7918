"""Zones of the legacy dialects, and a three-level hierarchy of them in memory."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from unittest import mock

import dns.flags
import dns.message
from msgspec import structs

import rootward
from rootward.authoritative import responder
from rootward.legacy import keyring, response_check, sign
from rootward.legacy.dialects import Dialect
from rootward.legacy.signatures import as_records
from rootward.signer.settings import Timing
from rootward.wire import algorithm_numbers, message, names, rdata, respond, rtypes
from rootward.wire.records import type_covered
from rootward.wire.rrset import RRset
from support.signing import NOW, without

DIALECTS = ["rfc2065", "rfc2535"]
ADDRESSES = {".": "127.0.0.2", "test.": "127.0.0.3", "one.test.": "127.0.0.4"}
ADDRESSES |= dict.fromkeys(["two.test.", "plain.test.", "bad.test."], "127.0.0.5")
BODY = """
www A 192.0.2.80
www TXT "text"
short 60 A 192.0.2.6
alias CNAME www
deep.empty A 192.0.2.3
*.wild A 192.0.2.2
near.wild TXT "near"
"""


@cache
def key(name, dialect, role="zsk", algorithm="RSAMD5", signatory=0):
    number, owner = algorithm_numbers.from_text(algorithm), names.from_text(name)
    return keyring.create_key(
        Path("/nonexistent"), owner, number, role, NOW - 1000, Dialect(dialect), bits=1024, signatory=signatory
    )


def key_data(one):
    return rdata.to_text(rtypes.KEY, one.dnskey.to_wire())


def pubkey(name, dialect):
    return f"pubkey {name} {key_data(key(name, dialect))}"


def plain(origin, body=BODY):
    head = f"$ORIGIN {origin}\n$TTL 3600\n@ SOA ns hostmaster 1 7200 3600 1209600 300\n@ NS ns\n"
    return rootward.Zone.from_text(f"{head}ns A {ADDRESSES.get(origin, '192.0.2.53')}\n{body}\n")


def signed(origin, dialect, body=BODY, others=(), now=NOW):
    return rootward.sign_zone(plain(origin, body), [key(origin, dialect), *others], dialect=dialect, now=now)


def edited(zone, old, new):
    assert old in zone.to_text()
    return rootward.Zone.from_text(zone.to_text().replace(old, new), zone.origin)


def delegation(origin, dialect, *, is_signed=True):
    own = key(origin, dialect)
    child_key = f"{origin} KEY {key_data(own)}" if dialect == "rfc2065" else own.ds(1)
    return f"{origin} NS ns.{origin}\nns.{origin} A {ADDRESSES.get(origin, '192.0.2.54')}\n{child_key * is_signed}\n"


def certificate(signer, name, now=NOW):
    """The text of a key file in which one zone signs another's KEY."""
    rrset = RRset(names.from_text(name), rtypes.KEY, 3600, (key(name, "rfc2065").dnskey.to_wire(),))
    records = as_records([sign.certify(rrset, [key(signer, "rfc2065")], Timing.choose(now))])
    return "".join(f"{line}\n" for part in records for line in part.to_lines())


def zones(dialect, now=NOW):
    children = "".join(
        delegation(f"{c}.test.", dialect, is_signed=c != "plain") for c in ("one", "two", "plain", "bad")
    )
    return {
        ".": signed(".", dialect, delegation("test.", dialect), now=now),
        "test.": signed("test.", dialect, children, now=now),
        "one.test.": signed("one.test.", dialect, now=now),
        "two.test.": signed("two.test.", dialect, now=now),
        "plain.test.": plain("plain.test."),
        "bad.test.": edited(signed("bad.test.", dialect, now=now), "192.0.2.80", "203.0.113.66"),
    }


def careless(server, query, tcp):
    """The response of a server that gives even Bad data, as a forger would."""
    wire = server.handle(query, tcp=tcp)
    if message.parse(wire).rcode != message.Rcode.SERVFAIL:
        return wire
    with (
        mock.patch.object(response_check, "checked", lambda _, response, *rest: response),
        mock.patch.object(response_check, "checked_certificate", lambda keys, *rest: respond.Response(answer=[keys])),
    ):
        return server.handle(query, tcp=tcp)


def zone_for(question, held):
    """The zone from which a server that knows no dialect answers: the closest one, or its parent for a DS."""
    by_apex = {zone.apex: zone for zone in held}
    enclosing = [by_apex[name] for name in names.ancestry(question.name.lower()) if name in by_apex]
    closest, parent, *_ = [*enclosing, None, None]
    if parent and responder.parent_answers(question, closest, parent):
        return parent
    return closest


class World:
    """Its servers are `careless`, and those at the `unaware` addresses know nothing of DNSSEC.

    `hook` may change each response.
    """

    def __init__(self, dialect):
        self.dialect, self.zones, self.now = dialect, zones(dialect), NOW
        self.keyfiles, self.unaware, self.hook, self.log = {}, set(), None, []

    async def transport(self, query, address, port, *, tcp):
        self.log.append(dns.message.from_wire(query))
        held = [zone for origin, zone in self.zones.items() if ADDRESSES[origin] == address]
        if address in self.unaware:
            request = respond.screen(query)
            zone = zone_for(request.questions[0], held)
            return respond.render(request, responder.answer(request, zone, tcp=tcp), tcp=tcp)
        server = rootward.Authority(held, keyfiles=self.keyfiles.get(address, ()), clock=lambda: self.now)
        wire = careless(server, query, tcp)
        if self.hook:
            self.hook(response := dns.message.from_wire(wire))
            return response.to_wire(max_size=65535)
        return wire

    def resolver(self, *anchors):
        return rootward.LegacyResolver(
            self.dialect,
            anchors=anchors or [pubkey(".", self.dialect)],
            root_servers=[ADDRESSES["."]],
            transport=self.transport,
            clock=lambda: self.now,
        )


def gist(resolver, name, rdtype="A"):
    try:
        answer = resolver.lookup_blocking(name, rdtype)
    except rootward.Error as error:
        return f"{'bad' if isinstance(error, rootward.BogusError) else 'pending'} {error.findings[0].code}"
    return " ".join([answer.security, answer.rcode.name, *sorted(map(str, answer.rrset or ()))])


def query_for(name, rdtype="A", flags="", *, dnssec=False):
    return dns.message.make_query(name, rdtype, want_dnssec=dnssec, flags=dns.flags.from_text(flags)).to_wire()


def summary(wire):
    """A response's code, its AD and TC bits, and the types in each section."""
    response = message.parse(wire)

    def kind(record):
        is_sig = record.rtype == rtypes.SIG
        return f"SIG({rtypes.to_text(type_covered(record.rdata))})" if is_sig else rtypes.to_text(record.rtype)

    bits = [word for word, bit in (("AD", message.AD), ("TC", message.TC)) if response.flags & bit]
    sections = (" ".join(map(kind, part)) for part in (response.answer, response.authority, response.additional))
    return " | ".join([" ".join([message.rcode_to_text(response.rcode), *bits]), *sections]).rstrip(" |")


def served(zone, name, rdtype="A", flags="", *, now=NOW, keyfiles=()):
    server = rootward.Authority([zone], keyfiles=keyfiles, clock=lambda: now)
    return summary(server.handle(query_for(name, rdtype, flags), tcp=True))


def lacking(zone, *kinds_and_owners):
    """Without the records that each pair such as ("SIG A", "www.example.") selects."""
    text = zone.to_text()
    for kind, owner in kinds_and_owners:
        text = without(text, kind, owner)
    assert text != zone.to_text()
    return rootward.Zone.from_text(text, zone.origin)


def with_flags(one, flags):
    return replace(one, dnskey=structs.replace(one.dnskey, flags=flags))
