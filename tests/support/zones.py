"""Zones for tests."""

HEAD = """$ORIGIN {origin}
$TTL 3600
@ SOA ns hostmaster 1 7200 3600 1209600 300
@ NS ns
ns A 192.0.2.1
"""

AWKWARD = """
@ MX 10 Mail
Mail A 192.0.2.25
MiXeD.CaSe 600 TXT "Mixed" "case"
mixed.case AAAA 2001:db8::1
www A 192.0.2.80
www A 192.0.2.81
alias CNAME WWW
dangling CNAME nowhere
*.wild A 192.0.2.2
*.wild MX 5 Mail
exists.wild TXT "not the wildcard"
*.alias-wild CNAME www
a.*.inner-star TXT "the wildcard is an empty non-terminal"
deep.empty.non.terminal A 192.0.2.3
_443._tcp.www TLSA 3 1 1 0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
moved DNAME Target
moved TXT "beside the DNAME"
host.target A 192.0.2.4
secure NS ns.secure
secure DS 12345 13 2 0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef
ns.secure A 192.0.2.5
unsigned NS ns.unsigned
unsigned NS ns.elsewhere.test.
ns.unsigned A 192.0.2.6
ns.unsigned AAAA 2001:db8::6
occluded.unsigned TXT "below a cut"
at-cut NS at-cut
at-cut A 192.0.2.7
lonely.only.unsigned-below NS ns.elsewhere.test.
odd\\.label\\000\\200 TXT "escapes"
unknown TYPE65280 \\# 3 010203
"""


def zone_text(body="", origin="example."):
    return HEAD.format(origin=origin) + body + "\n"
