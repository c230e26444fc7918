"""A small signed hierarchy in memory, behind a transport whose replies a test can alter.

The root delegates `example.` and `other.`; `example.` delegates `child.example.`, which is signed,
and `unsigned.example.`, which is not. One `Authority` holds them all, and so stands in for a recursive server.
"""

import asyncio
import functools
import math
import struct

import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
import dns.rrset

import rootward
from rootward.client import assembly
from rootward.dnssec import anchors as trust
from rootward.keys import policy as policies
from rootward.parallel import Workers
from rootward.resolver.engine import Engine
from rootward.resolver.rfc5011.tracker import AnchorTracker
from rootward.resolver.settings import Settings
from rootward.signer import settings as signing
from rootward.signer import sign
from rootward.validator.rrsets import Authenticator
from rootward.wire import rtypes
from rootward.wire.records import Nsec3Param
from support import simulated_time
from support.zones import AWKWARD, zone_text

NOW = 1_800_000_000
DAY = 86400
DENIALS = {"nsec": {}, "nsec3": {"nsec3": True}, "opt-out": {"nsec3": True, "opt_out": True}}
_HOSTS = "www A 192.0.2.99\n"
_CNAMES_AND_DNAMES = """
to-child CNAME www.child
to-other CNAME www.other.
to-unsigned CNAME www.unsigned
away DNAME other.
"""


def build_engine(transport, anchors, insecure, policy, clock):
    """The only place that knows how a resolver is put together."""
    settings = Settings(assembly.routes(forward=["127.0.0.1"]), dict.fromkeys(insecure, math.inf), policy)
    return Engine(settings, AnchorTracker(anchors, Authenticator(policy), clock), transport, clock, lambda: 4711)


def key_of(origin, algorithm="ED25519"):
    return _key(origin, algorithm)


@functools.cache
def _key(origin, algorithm):
    return rootward.Key.generate(origin, algorithm, bits=1024 if algorithm.startswith("RSA") else None)


@functools.cache
def signed(origin, body, denial="nsec", algorithm="ED25519"):
    zone = rootward.Zone.from_text(zone_text(body, origin))
    # The public signer always follows RFC 9276. A validator must also meet zones that do not.
    given = [Nsec3Param.from_wire(data) for data in zone.apex_rdatas(rtypes.NSEC3PARAM)] or [Nsec3Param()]
    settings = signing.Settings(
        signing.Timing.choose(NOW),
        algorithm_policy=policies.named("sha1"),
        nsec3_parameters=given[0],
        **DENIALS[denial],
    )
    with Workers(1) as workers:
        result = sign.sign_zone(zone, [key_of(origin, algorithm)], settings, workers, None).zone
    assert denial == "nsec" or list(result.apex_rdatas(rtypes.NSEC3PARAM)) == [given[0].to_wire()]
    return result


def _delegation(origin, algorithm="ED25519"):
    return f"{origin} NS ns.other.\n{key_of(origin, algorithm).ds()}\n"


class Hierarchy:
    """`extra` adds records to `example.`. `anchors` is DS text, and defaults to the root's."""

    def __init__(self, denial="nsec", extra="", *, child_algorithm="ED25519", anchors=None, insecure=(), policy=None):
        example = AWKWARD + _CNAMES_AND_DNAMES + _delegation("child.example.", child_algorithm) + extra
        self.zones = [
            signed(".", _delegation("example.") + _delegation("other.")),
            signed("example.", example, denial),
            signed("other.", _HOSTS, denial),
            signed("child.example.", _HOSTS, denial, child_algorithm),
            rootward.Zone.from_text(zone_text(_HOSTS + "back CNAME www.example.", "unsigned.example.")),
        ]
        self._authority = rootward.Authority(self.zones)
        self.now = NOW
        self.queries = []
        """Each query that reached the transport, as dnspython reads it."""
        self.hooks = []
        """Each is given every response, as a dnspython message to change in place, or raises OSError."""
        self.truncates_udp = self.is_silent = False
        self._engine = build_engine(
            self.transport,
            trust.from_texts([key_of(".").ds()] if anchors is None else anchors),
            [dns.name.from_text(name).to_wire() for name in insecure],
            policy or policies.CURRENT,
            lambda: self.clock(),
        )

    def clock(self):
        return self.now

    async def transport(self, query, address, port, *, tcp):
        self.queries.append(dns.message.from_wire(query))
        if self.is_silent:
            await asyncio.Event().wait()
        if self.truncates_udp and not tcp:
            response = dns.message.make_response(self.queries[-1])
            response.flags |= dns.flags.TC
            return response.to_wire()
        wire = self._authority.handle(query, tcp=True)
        if not self.hooks:
            return wire
        response = dns.message.from_wire(wire)
        for hook in self.hooks:
            hook(response)
        return response.to_wire(max_size=65535, want_shuffle=False)

    def resolve(self, name, rdtype="A"):
        wire = dns.name.from_text(name).to_wire().lower()
        return simulated_time.run(self._engine.resolve(wire, int(dns.rdatatype.from_text(rdtype))))

    def honest(self, name, rdtype="A", *, zone=None):
        """The unaltered response; with `zone`, that of a server which holds no other."""
        authority = rootward.Authority(z for z in self.zones if z.origin == zone) if zone else self._authority
        query = dns.message.make_query(name, rdtype, want_dnssec=True)
        return dns.message.from_wire(authority.handle(query.to_wire(), tcp=True))

    def alter(self, name, rdtype, change):
        """Apply `change` to the responses to one question."""
        wanted = dns.name.from_text(name), dns.rdatatype.from_text(rdtype)

        def hook(response):
            if (response.question[0].name, response.question[0].rdtype) == wanted:
                change(response)

        self.hooks.append(hook)

    def forge(self, name, rdtype, *, answer=(), authority=(), rcode="NOERROR"):
        def replace(response):
            response.set_rcode(dns.rcode.from_text(rcode))
            response.answer, response.authority, response.additional = list(answer), list(authority), []

        self.alter(name, rdtype, replace)


def records(owner, rdtype, *texts, ttl=300):
    return dns.rrset.from_text(owner, ttl, "IN", rdtype, *texts)


def signature(rrset, key, *, labels=None, signer=None, inception=NOW - DAY, expiration=NOW + DAY):
    """An RRSIG RRset that is cryptographically right whatever its fields say (RFC 4034 §3.1.8.1)."""
    owner = rrset.name
    labels = len(owner) - 1 - owner.is_wild() if labels is None else labels
    if labels < len(owner) - 1:
        owner = dns.name.Name((b"*", *owner.labels[-labels - 1 :]))
    head = struct.pack("!HBBIIIH", rrset.rdtype, key.algorithm, labels, rrset.ttl, expiration, inception, key.tag)
    head += dns.name.from_text(signer).to_wire() if signer else key.owner
    data = b"".join(
        owner.to_digestable() + struct.pack("!HHIH", rrset.rdtype, 1, rrset.ttl, len(rdata)) + rdata
        for rdata in sorted(item.to_digestable() for item in rrset)
    )
    wire = head + key.private_key().sign(head + data)
    return dns.rrset.from_rdata(rrset.name, rrset.ttl, dns.rdata.from_wire("IN", "RRSIG", wire, 0, len(wire)))


def with_signature(rrset, key, **fields):
    return [rrset, signature(rrset, key, **fields)]


def dnskeys(origin, *keys):
    """A DNSKEY RRset of Rootward's `Dnskey` records."""
    wires = [key.to_wire() for key in keys]
    return dns.rrset.from_rdata_list(origin, 300, [dns.rdata.from_wire("IN", "DNSKEY", w, 0, len(w)) for w in wires])


def renamed(rrsets, owner):
    return [dns.rrset.from_rdata_list(owner, rrset.ttl, list(rrset)) for rrset in rrsets]


def without(*rdtypes):
    """A change that removes these types, and their signatures, from a response."""
    unwanted = {dns.rdatatype.from_text(rdtype) for rdtype in rdtypes}

    def change(response):
        for section in (response.answer, response.authority):
            section[:] = [rrset for rrset in section if not {rrset.rdtype, rrset.covers} & unwanted]

    return change


def outcome(resolution):
    """The security state, then the codes of its findings."""
    return (resolution.verdict.security.value, *dict.fromkeys(finding.code for finding in resolution.verdict.findings))


def reasons(resolution):
    return " ".join(finding.message for finding in resolution.verdict.findings)


def answer_lines(resolution):
    """Each record of the answer, in lower case and without TTL or class."""
    lines = (line.lower().split("\t") for rrset in resolution.answer for line in rrset.signed_by(()).to_lines())
    return [f"{owner} {rdtype} {data}" for owner, _, _, rdtype, data in lines]
