"""Generated zones go through Rootward and through BIND, Knot and NSD. What Rootward signs goes back through them."""

import os
import random
from typing import NamedTuple

import pytest

import rootward
from rootward import Key, Zone, ZoneError
from rootward.parallel import Workers
from rootward.wire import names, rdata, rtypes
from rootward.zone.nodes import rrsets_of
from rootward.zonecheck.verify import check_zone
from support import peers, readers
from support.samples import SAMPLES

SEED = int(os.environ.get("ZONE_SEED", "1"))
MUTANTS = 3
NOT_GENERATED = {"SOA", "RRSIG", "NSEC3"}
"""Signing makes or replaces these, so they are tried in its output."""
BODIES = [
    *(f"x {mnemonic} {text}" for mnemonic, text in SAMPLES.items() if mnemonic not in NOT_GENERATED),
    *(f"x LOC 51 30 1.001 S 0 7 W {height} 0.07m 15m" for height in ("4.35m", "-8.2", "64.1m", "42849672.95m")),
    *(f"x CERT pgp 1 {algorithm} AAAA" for algorithm in (4, 6, 7, 12, 18)),
    *(f"x SVCB 1 . {words}" for words in ("key8", r"key10=\003dns", "mandatory=key7 key7=/{?dns}", "ech=AAAA")),
    r'x SVCB 1 . alpn="a\\,b,c\\\\d"',
    "x HTTPS 0 www alpn=h2",
    "x IPSECKEY 10 1 0 192.0.2.1",
    r"x IPSECKEY \# 8 0a0100c000020101",
    r"x IPSECKEY \# 9 0a0302 0361006200 01",
    r"a\092 CNAME b\092.\046.\034.\059",
    r"x SVCB 1 a\092.\000.\046",
    r"x APL \# 5 0003080101",
    r"x CAA \# 5 0002495361",
    "x CSYNC 1 1 TYPE66 TYPE128 TYPE262",
    "x DS 1 8 2 abcd",
    "x WKS 192.0.2.1 tcp 25",
    "x DNSKEY 0x101 DNSSEC 008 AQID",
    "x 2147483648 A 192.0.2.1",
    r"\035\043\091 CNAME \035.a\061b.",
    "_ipp._tcp PTR Ann\u2019s\\ Büro._ipp._tcp\nAnn\u2019s\\ Büro._ipp._tcp TXT it\u2019s",
    'x TXT ( "a\nb" )',
    "$GENERATE 9-11 x${1,3,x} PTR ${0,3,n}",
    *(rf"x {mnemonic} \# 1 05" for mnemonic in ("TXT", "DNSKEY", "CDS", "CDNSKEY", "NSEC3PARAM", "ZONEMD")),
    r"x TXT \# 0",
    r"@ TYPE24 \# 20 0001080200000e10000000020000000100010001",
    *("x TXT \u201ca b\u201d", 'x TXT "a\ufffd"', "x TXT a\x01", 'x TXT "a\nb"', "x 1h30 TXT a"),
]
SIGNATURE = "3 3600 20300101000000 20200101000000 1 a."
SPELLINGS = [
    *("x IN IN TXT a", "x CLASS1 TXT a", "$DATE 20200101000000", "$DATE x", "$ORIGIN @", "$ORIGIN sub"),
    *("$GENERATE 1-2 x$ TXT a", "x WALLET a", "x TYPE262 a", "x AVC a", r"x NULL \# 1 00", r"x A \# 4 010 20304"),
    *(f"x NSEC a. A {word}" for word in ("NXNAME", "TYPE128", "WALLET", "WKS", "TYPE0", "mx")),
    *(f"x RRSIG {words} {SIGNATURE} AAAA" for words in ("A 8", "NXNAME 8", "1 8", "A ECC-GOST", "A ECCGOST")),
    *(f"x RRSIG A 8 {SIGNATURE} {words}" for words in ("AQJ=", "AQI=", "AQ ID")),
    *(f"x RRSIG A 8 3 3600 {time} 20200101000000 1 a. AAAA" for time in ("1900000000", "20300101000060")),
    f"@ SIG A 8 {SIGNATURE} AAAA",
    *(f"x CDS 1 8 {kind} {'ab' * 20}" for kind in ("1", "SHA-1", "S-HA1")),
    *(f"x DNSKEY {words} AAAA" for words in ("0x1 3 8", "0 DNSSEC 8", "0 3 rsasha256", "0 3 ECC", "0 3 NSEC3DSA")),
    *("x KEY 49152 3 8", "x SSHFP 1 0", "x NSEC3PARAM SHA-1 0 0 -", "x TLSA 1 1 1 abc d", "x AMTRELAY 1 0 0"),
    *(f"x IPSECKEY 1 {words}" for words in ("0 1 . AQJ=", "0 0 . AQID", "3 1 a+b. AAAA", "2 1 ::1 AAAA")),
    *(f"x SVCB 1 . {words}" for words in ("ech=AQJ=", "ech=AQI=", "ech", "dohpath=/{?dns}", "key9=", r"key3=\000\001")),
    *(f"x SVCB 1 . mandatory={words}" for words in ("ohttp key8", "alpn,port alpn=h2 port=1")),
    *("x SVCB 1 ." + "".join(f" key{100 + key}" for key in range(count)) for count in (62, 63)),
    *("x APL" + " 1:192.0.2.0/24" * count for count in (64, 65)),
    *(f"x LOC {words} N 1 E 1" for words in ("1 2 3.456", "1 60", "1 1 60", "1 1 .5", "1 1 1.", "1.0", "1 1 1.5000")),
    *(r"x LOC \# 2 0100", "x CAA 0 ISSUE a", "x EUI48 0-0-0-0-0-0", "x NID 1 1:1:1:1", "x WKS 192.0.2.1 tcp SMTP"),
    *(f"x TXT {words}" for words in ('a="b"', '"a""b"', '"" ""', '"é"', r"\#", "( a\n ( b ) )", "a=b")),
    *("a+b TXT a", r"a\+b TXT a", "@.a TXT a", "x CNAME a+b", "x CNAME 0/25.a", "x RP a+b.c. ."),
]
"""Each is well-formed. Some server may not read it, or it is the nearest spelling that all read."""
PLAIN = 'www 60 IN A 192.0.2.1\n IN TXT "a b" c\nmail IN MX 10 www\n'
SAVED = [
    PLAIN,
    PLAIN.replace("\n", "\r\n"),
    PLAIN.replace(" IN ", "\tin\t"),
    PLAIN.replace("\n", " ; é (\n\n"),
    PLAIN.replace("60 IN", "IN 1m"),
    PLAIN.replace("10 www", "(\n 10 ; first\n www )"),
    PLAIN.replace("www 60", '"www" 60'),
    PLAIN.rstrip(),
]
"""One zone, as different people and programs save it."""


class Case(NamedTuple):
    body: str
    read: Zone | None
    signed: Zone | None
    findings: list


def generated(chance):
    """Each type's sample in the generic form, as it is and with bytes changed, under random names."""
    for mnemonic, text in SAMPLES.items():
        if mnemonic in NOT_GENERATED:
            continue
        zone = Zone.from_text(f"{readers.HEAD}x {mnemonic} {text}\n", "example.")
        *_, rrset = rrsets_of(zone.packed_nodes())
        for count in range(MUTANTS + 1):
            data = bytearray(rrset.rdatas[0])
            for _ in range(count):
                data[chance.randrange(len(data))] = chance.choice([0, 1, 2, 255, chance.randrange(256)])
            owner = "".join(f"\\{chance.randrange(256):03d}" for _ in range(3))
            yield f"{owner} TYPE{rrset.rtype} {rdata.to_generic(bytes(data))}"


def attempt(body, origin):
    try:
        zone = Zone.from_text(readers.HEAD + body, origin)
    except ZoneError as error:
        return Case(body, None, None, list(error.findings))
    signed = rootward.sign_zone(zone, [Key.generate(origin, 13)], nsec3=len(body) % 2 == 0)
    return Case(body, zone, signed, check_zone(zone, Workers()).findings)


@pytest.fixture(scope="module")
def cases():
    bodies = [*SAVED, *(f"{body}\n" for body in [*BODIES, *generated(random.Random(SEED))])]
    return {f"z{number}.test.": attempt(body, f"z{number}.test.") for number, body in enumerate(bodies)}


@pytest.fixture(scope="module", params=readers.SERVERS)
def server(request):
    return request.param


@pytest.fixture(scope="module")
def inputs(server, cases):
    """Knot and NSD take malformed data even of the types that signing must read, and Knot can hang on it."""
    files = {
        origin: (readers.HEAD + case.body).encode()
        for origin, case in cases.items()
        if case.read or server == "BIND" or "\\#" not in case.body
    }
    return dict.fromkeys(cases) | readers.load(server, files)


@pytest.fixture(scope="module")
def outputs(server, cases):
    files = {origin: case.signed.to_text().encode() for origin, case in cases.items() if case.signed}
    return readers.load(server, files)


def comparable(server, records):
    """Knot and NSD change the case of names. Knot gives a signature its Original TTL, and NSD keeps a long TTL."""
    if server == "BIND":
        return records
    return {(owner, rtype, data.lower()) for owner, rtype, _, data in records}


def test_what_a_server_loads_is_read_to_the_same_bytes(server, cases, inputs):
    differing = []
    for origin, case in cases.items():
        if not inputs[origin]:
            continue
        if not case.read or comparable(server, readers.records_of(case.read)) != comparable(server, inputs[origin]):
            differing.append(case.body)
    assert differing == []
    assert sum(map(bool, inputs.values())) > len(cases) / 2


def test_the_signed_zone_loads_wherever_its_input_did(server, cases, inputs, outputs):
    assert [cases[origin].body for origin, records in outputs.items() if inputs[origin] and not records] == []


def test_the_server_reads_the_bytes_that_were_signed(server, cases, outputs):
    differing = [
        cases[origin].body
        for origin, records in outputs.items()
        if records and comparable(server, records) != comparable(server, readers.records_of(cases[origin].signed))
    ]
    assert differing == []


def test_a_signed_zone_that_a_server_refuses_was_warned_of(cases, outputs):
    assert [cases[origin].body for origin, records in outputs.items() if not (records or cases[origin].findings)] == []


def test_what_is_written_needs_no_warning_about_its_spelling(cases):
    signed = (Zone.from_text(case.signed.to_text()) for case in cases.values() if case.signed)
    messages = [finding.message for zone in signed for finding in zone.findings if finding.code == "not-portable"]
    assert [message for message in messages if "LOC record" not in message] == []


def test_a_server_is_named_exactly_if_it_refuses_a_spelling(server):
    """A spelling that BIND refuses is not held to the other two."""
    files = {f"z{number}.test.": f"{readers.HEAD}{body}\n".encode() for number, body in enumerate(SPELLINGS)}
    loaded = readers.load(server, files)
    wrong = []
    for (origin, text), body in zip(files.items(), SPELLINGS, strict=True):
        findings = Zone.from_text(text.decode(), origin).findings
        messages = " ".join(finding.message for finding in findings if finding.code in ("not-loaded", "not-portable"))
        if (server == "BIND" or "BIND" not in messages) and (server in messages) == bool(loaded[origin]):
            wrong.append(body)
    assert wrong == []


def test_each_server_treats_mixed_ttls_as_the_warning_says(server):
    text = f"{readers.HEAD}x 300 TXT a\nx 100 TXT b\nx 200 TXT c\n"
    records = readers.load(server, {"example.": text.encode()})["example."]
    ttls = {ttl for _, rtype, ttl, _ in records if rtype == rtypes.TXT}
    assert ttls == {"BIND": {300}, "Knot": {200}, "NSD": {100, 200, 300}}[server]


def test_every_way_of_saving_a_zone_gives_the_same_records():
    assert len({Zone.from_text(readers.HEAD + body, "example.").to_text() for body in SAVED}) == 1


def test_every_type_is_generated(cases):
    seen = {rrset.rtype for case in cases.values() if case.read for rrset in rrsets_of(case.read.packed_nodes())}
    assert seen >= {rtypes.from_text(mnemonic) for mnemonic in SAMPLES.keys() - NOT_GENERATED}


@pytest.mark.parametrize(
    "body",
    [
        *("a_b A 192.0.2.1", "a-b A 192.0.2.1", "-a AAAA ::1", "* MX 1 a.", "a.*.b MX 1 a.", "a_b TXT a"),
        *("gc._msdcs A 192.0.2.1", "a._spf A 192.0.2.1", "a._spf AAAA ::1", "x MX 1 a_b.", "x MX 0 ."),
        *("x SRV 1 1 1 _a.", "x HTTPS 1 a_b.", "x HTTPS 0 a_b.", "x RP a_b.c. .", "x RP a.b_c. .", "x MD a."),
        *("1 PTR a_b.", "b._dns-sd._udp PTR a_b.", "@ CDS 1 8 9 ab", "@ CDS 0 0 0 00", "x SVCB 1 . ohttp"),
        *("x URI 1 1 a", "x LOC 1 n 1 E 1", "x DNSKEY 0 3 ECC-GOST AQID", "x DNSKEY 0 3 8 AQJ="),
    ],
)
def test_not_loaded_is_said_exactly_if_bind_refuses_the_file(tmp_path, body):
    origin = "2.in-addr.arpa."
    path = tmp_path / "zone"
    path.write_text(f"{readers.HEAD}{body}\n")
    is_refused = peers.run("named-checkzone", "-i", "none", "-k", "fail", origin, path, expect=None).returncode != 0
    findings = check_zone(Zone.from_file(path, origin), Workers()).findings
    assert [finding.code for finding in findings if finding.code != "not-portable"] == ["not-loaded"] * is_refused


def test_the_command_that_is_given_for_a_raw_file_converts_it(tmp_path):
    (tmp_path / "text").write_text(readers.HEAD + PLAIN)
    peers.run("named-compilezone", "-i", "none", "-F", "raw", "-o", "raw", "example", "text", cwd=tmp_path)
    with pytest.raises(ZoneError) as caught:
        Zone.from_file(tmp_path / "raw")
    (finding,) = caught.value.findings
    program, *arguments = finding.fix.split("`")[1].replace("ZONE", "example").split()
    peers.run(program, "-i", "none", *arguments, cwd=tmp_path)
    converted = Zone.from_file(tmp_path / "example.zone")
    assert converted.apex == names.from_text("example")
    assert converted.to_text() == Zone.from_file(tmp_path / "text", "example").to_text()
