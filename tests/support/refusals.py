"""Zone content that secondaries refuse, and content close to it that they take. The verdicts are the servers' own."""

from typing import NamedTuple

from rootward import Zone

BIND = ("BIND",)
KNOT = ("Knot",)
BOTH = ("BIND", "Knot")
HASH = "0" * 32


class Refused(NamedTuple):
    code: str
    servers: tuple[str, ...]
    body: str


def zone_with(body, origin="example."):
    """Its name server is elsewhere, so that only the body has names below the apex."""
    head = f"$ORIGIN {origin}\n$TTL 3600\n@ SOA ns.other. hostmaster 1 7200 3600 1209600 300\n@ NS ns.other.\n"
    return Zone.from_text(head + body + "\n")


def signature(owner, covered, *, rtype="RRSIG", labels=3, tag=1, data="AAAA"):
    return f"{owner} {rtype} {covered} 13 {labels} 60 20300101000000 20200101000000 {tag} @ {data}\n"


def addresses(count):
    return "".join(f"x A 192.0.2.{number}\n" for number in range(count))


def types(count, *, signed=False):
    lines = [f"x TYPE{1000 + number} \\# 0\n" for number in range(count)]
    if signed:
        lines += [signature("x", f"TYPE{1000 + number}") for number in range(count)]
    return "".join(lines)


def naptr(expression):
    escaped = expression.replace("\\", "\\\\").replace("\0", "\\000")
    return f'x NAPTR 1 1 "u" "E2U+sip" "{escaped}" .'


def dohpath(template):
    return f'x SVCB 1 . key7="{template}"'


_BAD_EXPRESSIONS = r"""
    !a!b !a!b!x !a!b!! !!b! 1a1b1 iaibi !a!\1! !(a)!\0! !(a)!\2! !(a!b! !(a|)!b! !|a!b! !a|!b! !*a!b! !a+?!b! !^+1!b!
    !(?:a)!b! ![a!b! ![]!b! ![z-a]!b! ![a-c-e]!b! ![[:foo:]]!b! ![a-[:alpha:]]!b! !a{2,1}!b! !a{256}!b! !a{1!b! !\1!b!
"""
_GOOD_EXPRESSIONS = r"""
    !a!b!i !^\+1(.*)$!sip:\1@a! !a)!b! !()!b! ![]]!b! ![a-]!b! ![^-a-z[:digit:]]!b! !a{1,255}!b! !a{x!b! !a\!b!c!
    /(a|b)\1/\\2/
"""
_BAD_TEMPLATES = ["/q", "{?dns}", "/{?dnsx}", "/{?dns}{", "/%zz{?dns}", "/{?dns:0}", "/{?dns}\\255", "/{?x:5,dns}"]
_GOOD_TEMPLATES = ["/dns-query{?dns}", "/%20{dns}", "/{?x,dns*}", "/{+dns}", "/{?dns:5}{x}"]
_BAD_DATA = [
    "x DNSKEY 257 3 253 /w==",
    "x CDNSKEY 257 3 253 /w==",
    "x KEY 256 3 13",
    "x KEY 49152 3 13 AAAA",
    "x RKEY 1 3 13 AAAA",
    signature("x", "TYPE0"),
    signature("x", "A", labels=0),
    signature("x", "TYPE0", rtype="SIG"),
    signature("x", "A", rtype="SIG", data=""),
    "x NSEC y",
    f"{HASH} NSEC3 2 0 0 - {HASH * 2} A",
    "x DLV 1 13 2 abcd",
    "x TA 1 13 1 abcd",
    "x ZONEMD 1 1 1 " + "ab" * 47,
    "x ZONEMD 1 1 2 " + "ab" * 48,
    "x ZONEMD 1 1 9 " + "ab" * 11,
    "x LOC 90 30 0 N 0 E 0m",
    "x LOC 0 N 180 30 0 E 0m",
    "x LOC \\# 16 00a21613800000008000000000989680",
    "x APL \\# 6 000110020a00",
    "x APL \\# 5 000121010a",
    "x SVCB 1 . no-default-alpn",
    "x CERT \\# 5 000100010d",
    "x IPSECKEY \\# 3 0a0002",
    "x IPSECKEY \\# 6 0a0302016100",
    "x WKS \\# 6 c00002010600",
    "x HIP \\# 5 00000001aa",
    "x HIP \\# 5 01000000aa",
    "x X25 123",
    "x X25 abcd",
    naptr("!a\0!b!"),
    *map(naptr, _BAD_EXPRESSIONS.split()),
    *map(dohpath, _BAD_TEMPLATES),
]

REFUSED = [
    Refused("refused-wildcard-ns", BIND, "*.x NS a.test."),
    Refused("refused-wildcard-ns", BIND, "d NS a.test.\n*.d NS a.test."),
    Refused("refused-below-dname", KNOT, "d DNAME a.test.\ny.x.d A 192.0.2.2"),
    Refused("refused-below-dname", KNOT, "@ DNAME a.test.\nx A 192.0.2.2"),
    Refused("refused-below-dname", KNOT, "d NS a.test.\nx.d DNAME a.test.\ny.x.d A 192.0.2.2"),
    Refused("refused-dname-and-ns", KNOT, "d NS a.test.\nd DNAME a.test."),
    Refused("refused-dname-and-nsec3", KNOT, f"@ DNAME a.test.\n@ NSEC3PARAM 1 0 0 -\n{HASH} NSEC3 1 0 0 - {HASH} A"),
    Refused("refused-beside-cname", KNOT, "c CNAME a.test.\nc KEY 256 3 13 AAAA"),
    Refused("refused-beside-cname", KNOT, "c CNAME a.test.\n" + signature("c", "CNAME", rtype="SIG")),
    Refused("refused-beside-cname", BOTH, "c CNAME a.test.\nc NXT d A"),
    Refused("refused-beside-cname", BOTH, "d NS a.test.\nx.d CNAME a.test.\nx.d A 192.0.2.2"),
    Refused("refused-several-records", BOTH, "d NS a.test.\nx.d CNAME a.test.\nx.d CNAME b.test."),
    Refused("refused-several-records", BOTH, "d NS a.test.\nx.d DNAME a.test.\nx.d DNAME b.test."),
    Refused("refused-several-records", KNOT, "@ NSEC3PARAM 1 0 0 -\n@ NSEC3PARAM 1 0 0 ab"),
    Refused("refused-hidden-soa", BIND, "d NS a.test.\nx.d SOA a. b. 7 1 1 1 1"),
    Refused("refused-too-many-records", BIND, addresses(101)),
    Refused("refused-too-many-records", BIND, "".join(signature("x", "A", tag=tag) for tag in range(101))),
    Refused("refused-too-many-types", BIND, types(101)),
    Refused("refused-too-many-types", BIND, types(51, signed=True)),
    Refused("refused-too-many-types", BIND, "".join(signature("x", 1000 + n, rtype="SIG") for n in range(101))),
    Refused("refused-nsec3-algorithm", BOTH, "@ NSEC3PARAM 2 0 0 -"),
    Refused("refused-nsec3-algorithm", BIND, "@ NSEC3PARAM 0 0 0 -"),
    Refused("refused-record-data", KNOT, "x NULL \\# 0"),
    *(Refused("refused-record-data", BIND, body) for body in _BAD_DATA),
]

TAKEN = [
    "a.*.x NS a.test.",
    "* DNAME a.test.",
    "@ DNAME a.test.",
    "d NS a.test.\nx.d DNAME a.test.",
    "d DNAME a.test.\nda A 192.0.2.2",
    "d DNAME a.test.\n" + signature("d", "NS"),
    "c CNAME a.test.\nc NSEC d CNAME\n" + signature("c", "A"),
    "x DS 1 13 3 abcd",
    "@ NS nowhere",
    "@ NS c\nc CNAME ns\nns A 192.0.2.1",
    "x MD a.test.\nx MF a.test.",
    addresses(100),
    types(100),
    types(50, signed=True),
    "".join(signature("x", covered, rtype="SIG", tag=tag) for tag in range(60) for covered in ("A", "MX")),
    "@ NSEC3PARAM 1 0 2501 -",
    "x NSEC3PARAM 2 0 0 -",
    f"{HASH} NSEC3 1 0 0 - {HASH}",
    "x DNSKEY 257 3 253 AWEAAQ==",
    "x KEY 49152 3 13",
    "x RKEY 0 3 13 AAAA",
    "x ZONEMD 1 1 1 " + "ab" * 48,
    "x ZONEMD 1 1 9 " + "ab" * 12,
    "x LOC 90 S 180 W 0m",
    "x CERT 1 1 13 AAAA",
    "x HTTPS 0 a.test. alpn=h2",
    "x APL \\# 5 0003080101",
    "x SSHFP 1 0",
    "x IPSECKEY 10 3 2 a.test. AQ==",
    "x AMTRELAY 1 0 3 a.test.",
    "x HIP 2 2001 AwE= a.test.",
    "x WKS 192.0.2.1 6 25",
    "x X25 1234",
    "x NULL \\# 1 00",
    naptr(""),
    *map(naptr, _GOOD_EXPRESSIONS.split()),
    *map(dohpath, _GOOD_TEMPLATES),
]
