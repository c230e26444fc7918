"""What is fuzzed. A target takes bytes, and raises only if the product misbehaves. Its seeds are valid inputs."""

import asyncio
import contextlib
import dataclasses
import functools
import io
import struct
import tempfile
from pathlib import Path
from unittest import mock

import dns.edns
import dns.message
import dns.update

import rootward
from rootward import Error, Zone, limits
from rootward.dnssec import anchors
from rootward.keys import keyfiles
from rootward.legacy import boot
from rootward.transaction import script, tsig_keys
from rootward.transaction.tsig import Exchange
from rootward.wire import compose, message, prebuilt, rdata
from rootward.wire.errors import WireError
from rootward.zone import decoding
from support.hierarchy import DENIALS, NOW, key_of
from support.internet import Internet, zone
from support.needs import PROJECT
from support.serving import Rig, key_block
from support.zones import AWKWARD, zone_text

TARGETS = {}
_BETWEEN = b"\n=====\n"
_EDIT = struct.Struct("!BHB")
_RECORDS = r"""
@ CAA 128 issue "ca.example"
@ HTTPS 1 . alpn=h2,h3 port=443 ipv4hint=192.0.2.1 key65000="a\044b"
@ ZONEMD 1 1 240 00112233445566778899aabb
@ CSYNC 66 3 A NS
@ CDS 0 0 0 00
@ NSEC3PARAM 1 0 0 -
@ DNSKEY 257 3 RSASHA256 ( AQID BA== ) ; a comment
a RRSIG MX 13 2 3600 20260115000000 1767225600 65 example. AQIDBA==
a NSEC b A TYPE65535
2t7b4g4vsa5smi47k61mv5bv1a22bojr NSEC3 1 1 12 aabb 2T7B4G4VSA5SMI47K61MV5BV1A22BOJR MX
a NAPTR 100 10 "U" "E2U+sip" "!^.*$!sip:\\1@X!" next
a IN 1h SRV 1 2 3 host
a LOC 52 22 23.000 N 4 53 32.000 E -2.00m
a APL 1:192.0.2.0/24 !2:2001:db8::/32
a IPSECKEY 10 3 2 gateway AQID
a AMTRELAY 10 1 3 relay
a HIP 2 200100107B1A74DF365639CC39F1D578 AQID rvs
a CERT PKIX 1 RSASHA256 AQID
a WKS 192.0.2.1 6 25 80
a NSAP 0x47.0005.80
a A6 64 ::1 prefix
a ATMA +61200000000
a EUI48 00-00-5e-00-53-2a
a URI 1 2 "https://example.com/"
a KEY 512 3 5 AQID
a SIG A 1 2 3600 20260115000000 20260101000000 65 example. AQID
a NXT b A SIG NXT
bücher SSHFP 1 1 abababababababababababababababababababab
$GENERATE 1-3/2 h${1,3,x} A 192.0.2.$
$GENERATE 1-2 ${0,3,n} PTR h$
$ORIGIN sub
""".strip().split("\n")
_QUESTIONS = [
    (f"{name}signed.test.", rdtype)
    for name in ("", "www.", "alias.", "nope.", "x.wild.", "b.c.", "www.moved.")
    for rdtype in ("A", "DS")
]
_SCRIPT = """server 127.0.0.1 5300
zone example.
key hmac-sha256:admin c2VjcmV0
ttl 60
class IN
prereq nxrrset a.example A
prereq yxrrset a.example MX 1 mail.example
update add a.example 60 IN TXT "two words"
update delete b.example A 192.0.2.1
show
send
"""


def target(seeds):
    def register(function):
        TARGETS[function.__name__] = function, seeds
        return function

    return register


@functools.cache
def _directory():
    return tempfile.TemporaryDirectory()


def _written(name, data):
    (path := Path(_directory().name, name)).write_bytes(data)
    return path


@functools.cache
def _authority():
    signed = [zone(f"{denial}.", AWKWARD, **options) for denial, options in DENIALS.items()]
    return rootward.Authority([*signed, zone("plain.", AWKWARD, keys=())])


def _queries():
    for origin in (*DENIALS, "plain"):
        for name in ("", "alias.", "x.wild.", "nope.", "host.moved.", "x.secure.", "x.unsigned.", "non.terminal."):
            yield dns.message.make_query(name + origin, "ANY" if not name else "A", want_dnssec=True).to_wire()


def _responses():
    every = [zone("every.", line, keys=()) for line in _RECORDS]
    queries = [dns.message.make_query(name, "ANY").to_wire() for name in ("every", "a.every")]
    yield from (rootward.Authority([zone]).handle(query, tcp=True) for zone in every for query in queries)
    yield from (_authority().handle(query, tcp=True) for query in _queries())


def _check_response(query, wire):
    """It is well formed, it is to that query, and a response gets none."""
    if len(query) < 12 or query[2] & 0x80:
        assert not wire
    elif wire:
        assert message.parse(wire).flags & message.QR and wire[:2] == query[:2]


@target(_responses)
def messages(data):
    """What is read can be shown, and written again to the same effect."""
    try:
        parsed = message.parse(data)
    except WireError:
        assert prebuilt.read_plain(data) is None
        return
    records = [record for record in parsed.answer if record.rclass == 1 and record.rtype not in (41, 250)]
    composer = compose.Composer([], None, keeps_case=True)
    for record in records:
        rdata.to_text(record.rtype, record.rdata), rdata.canonical(record.rtype, record.rdata)
        composer.add_record(compose.ANSWER, record)
    message.group(parsed.answer + parsed.authority + parsed.additional)
    assert message.parse(composer.finish(0, 0)).answer == records


@target(lambda: [zone_text(body).encode() for body in (AWKWARD, *_RECORDS)])
def zone_files(data):
    """What is read prints as itself, and if it can be signed it verifies."""
    few = dataclasses.replace(limits.GENERATE_RECORDS, value=20)
    with contextlib.suppress(Error), mock.patch.object(limits, "GENERATE_RECORDS", few):
        read = Zone.from_text("".join(decoding.decode(io.BytesIO(data))))
        text = read.to_text()
        try:
            assert Zone.from_text(text).to_text() == text
        except Error as error:
            raise AssertionError(f"its own output is refused: {error}") from None
        rootward.verify_zone(read, now=NOW)
        if len(data) % 8 == 0:
            signed = rootward.sign_zone(read, [key_of(read.origin)], now=NOW, nsec3=len(data) % 16 == 0)
            assert rootward.verify_zone(signed, now=NOW).ok


def _key_pairs():
    for public in sorted((PROJECT / "tests/keys/vectors").glob("*.key")):
        yield (
            public.read_bytes() + _BETWEEN + public.with_suffix(".private").read_bytes() + b"Publish: 20260101000000\n"
        )
    yield key_block("admin").encode()


@target(_key_pairs)
def key_files(data):
    public, _, private = data.partition(_BETWEEN)
    path, _ = _written("Kpair.key", public), _written("Kpair.private", private)
    with contextlib.suppress(Error):
        tsig_keys.read(path)
    with contextlib.suppress(Error):
        keyfiles.read_key(path).ds()


def _anchor_texts():
    digest = "ab" * 32
    yield f"example. 60 IN DS 1 13 2 {digest}\nexample. DNSKEY 257 3 15 AQID"
    yield f'trust-anchors {{ /* a */ "." initial-ds 1 13 2 "{digest}"; . static-key 257 3 8 "AQID"; }};'
    yield "pubkey example. 256 1 1 AQID\nexample. KEY 256 3 5 AQID"
    yield f"""<?xml version="1.0" encoding="UTF-8"?><TrustAnchor><Zone>.</Zone>
<KeyDigest validFrom="2020-01-01T00:00:00+00:00" validUntil="2040-01-01T00:00:00Z"><KeyTag>1</KeyTag>
<Algorithm>8</Algorithm><DigestType>2</DigestType><Digest>{digest}</Digest>
<PublicKey>AQID</PublicKey><Flags>257</Flags></KeyDigest></TrustAnchor>"""


@target(lambda: map(str.encode, _anchor_texts()))
def anchor_files(data):
    path = _written("anchor", data)
    with contextlib.suppress(Error):
        anchors.by_zone(anchors.read_files([path], NOW))
    with contextlib.suppress(Error, OSError):  # A boot file may name others.
        boot.read_files([path])


@target(lambda: [_SCRIPT.encode(), *(f"ttl 1\nadd {line}\nsend".encode() for line in _RECORDS)])
def update_scripts(data):
    with contextlib.suppress(Error):
        for _, update in script.read("".join(decoding.decode(io.BytesIO(data))), "script"):
            list(update.to_lines())
            message.parse(update.to_wire(0, b"\0"))


@target(_queries)
def authority(data):
    for tcp in (False, True):
        _check_response(data, wire := _authority().handle(data, tcp=tcp))
        assert tcp or len(wire) <= message.EDNS_SIZE


@functools.cache
def _rig():
    directory = Path(tempfile.mkdtemp(dir=_directory().name))
    return Rig(directory, AWKWARD, zone='sign = true\nallow-transfer = ["127.0.0.1"]\n[[zone.grant]]\nkey = "admin"\n')


def _requests():
    for rdtype in ("A", "AXFR", "IXFR", "SOA"):
        yield dns.message.make_query("example", rdtype, options=[dns.edns.GenericOption(10, bytes(8))]).to_wire()
    for line in ('x 60 TXT "a"', "x.secure 1 NS y", "www 1 CNAME y", "y 1 DNAME z", "x 1 MX 1 y"):
        update = dns.update.UpdateMessage("example.")
        name, ttl, rdtype, text = line.split(None, 3)
        update.present("ns", "A"), update.delete(name), update.delete(name, rdtype, text)
        update.add(name, int(ttl), rdtype, text)
        yield update.to_wire()


@target(_requests)
def server(data):
    """The daemon's own paths. The message comes bare, and then signed by a key that may change anything."""
    rig, responses = _rig(), []
    for tcp in (False, True):
        for wire in rig.exchange(data, tcp=tcp):
            _check_response(data, wire)
    with contextlib.suppress(WireError):
        if not message.parse(data).signature:
            signed = Exchange(rig.manager.rules.keys[b"\5admin\0"], rig.clock).sign(data)
            responses = rig.exchange(signed)
    for wire in responses:
        _check_response(data, wire)
    if responses and responses[0][2:4] == b"\xa8\0":  # An update was made.
        assert (report := rootward.verify_zone(rig.zone(), now=rig.now)).ok, report.findings
        if len(rig.zone().nodes.keys) > 60:
            rig.close()
            _rig.cache_clear()


def _gist(wire):
    response = message.parse(wire)
    records = {(record.owner.lower(), record.rtype, record.rdata.lower()) for record in response.answer}
    return response.rcode, bool(response.flags & message.AD), {record for record in records if record[1] != 46}


@functools.cache
def _world(denial):
    return Internet(child="moved DNAME signed.test.", **DENIALS[denial])


@functools.cache
def _runner():
    return asyncio.Runner()


@functools.lru_cache(maxsize=4096)
def _upstream(denial, address, query):
    return _world(denial).servers[address].handle(bytes(2) + query, tcp=True)[2:]


def _resolved(denial, query, edits):
    """Each edit is the number of an upstream response, an offset in it, and the bits to flip there."""
    net, count = _world(denial), iter(range(1000))

    async def transport(sent, address, port, *, tcp):
        if address not in net.servers:
            raise TimeoutError
        wire, number = bytearray(sent[:2] + _upstream(denial, address, sent[2:])), next(count)
        for which, offset, bits in edits:
            wire[offset % len(wire)] ^= bits * (which % 12 == number)
        return bytes(wire)

    options = {"anchors": [key_of(".").ds()], "root_servers": list(net.servers)[:1], "clock": lambda: NOW}
    return _runner().run(rootward.Resolver(**options, transport=transport).handle(query, tcp=True))


@functools.lru_cache(maxsize=4096)
def _truth(denial, query):
    return _gist(_resolved(denial, query, []))


def _resolver_cases():
    for number, question in enumerate(_QUESTIONS * 2):
        yield (
            bytes([number // len(_QUESTIONS)])
            + bytes(4 * _EDIT.size)
            + dns.message.make_query(*question, want_dnssec=True).to_wire()
        )


@target(_resolver_cases)
def resolver(data):
    """A byte picks the kind of denial, four edits alter upstream responses, and the rest is the client's query.

    Whatever comes out secure is what the zones say.
    """
    end = 1 + 4 * _EDIT.size
    if len(data) >= end:
        denial, query = ("nsec", "nsec3")[data[0] % 2], data[end:]
        _check_response(query, wire := _resolved(denial, query, list(_EDIT.iter_unpack(data[1:end]))))
        if wire and _gist(wire)[1]:
            found, truth = _gist(wire), _truth(denial, query)
            # A server may give any part of what ANY asks for.
            is_any = message.parse(query).questions[0].rtype == 255
            assert found == truth or (is_any and found[2] <= truth[2]), (found, truth)
