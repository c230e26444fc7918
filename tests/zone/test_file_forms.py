"""However a zone was written or saved, it reads as the clean file does."""

import codecs
import io

import dns.zone
import pytest

from rootward import Zone, ZoneError
from rootward.zone import decoding
from support.commands import rootward
from support.zones import AWKWARD, zone_text

SOA = "example.com.\t3600\tIN\tSOA\tns.example.com. admin.example.com. 1 7200 3600 1209600 300\n"
REST = """example.com.\t3600\tIN\tNS\tns.example.com.
example.com.\t3600\tIN\tTXT\t"a; (b)"
ns.example.com.\t300\tIN\tA\t192.0.2.1
xn--bcher-kva.example.com.\t3600\tIN\tCNAME\txn--fa-hia.de.
"""
CLEAN = SOA + REST
DIG_HEAD = "\n; <<>> DiG 9.18.33 <<>> @192.0.2.1 example.com AXFR\n; (1 server found)\n;; global options: +cmd\n"
DIG_FOOT = ";; Query time: 0 msec\n;; XFR size: 6 records (messages 1, bytes 250)\n\n"
DIG_TSIG = "transfer.\t\t0\tANY\tTSIG\thmac-sha256. 1767225600 300 4 AQIDBA== 4711 NOERROR 0 \n"
BY_HAND = """$ORIGIN com.
$origin example ; relative to the last
$ttl 1H
@ in soa ns admin ( ; "a comment (
        1       ; serial
        2h 1h
2w 5m )
\tNs ns

  ; an indented comment
  IN 60m txt "a\\059 \\(b)"
\\110s CLASS1 5m TYPE1 \\# 4 c0000201
xn--bcher-kva 3600 IN CNAME(xn--fa-hia.de.)
"""
FORMS = {
    "written by hand": BY_HAND.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "joined files with marks": SOA.encode("utf-8-sig") + REST.encode("utf-8-sig"),
    "UTF-16 LE": codecs.BOM_UTF16_LE + BY_HAND.replace("\n", "\r\n").encode("utf-16-le"),
    "UTF-16 BE": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 LE without a mark": CLEAN.encode("utf-16-le"),
    "UTF-16 BE without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "CRLF": BY_HAND.replace("\n", "\r\n").encode(),
    "CR": BY_HAND.replace("\n", "\r").encode(),
    "no final newline": CLEAN.rstrip().encode(),
    "DOS end of file": CLEAN.encode() + b"\x1a",
    "Latin-1 in comments": CLEAN.replace("\n", " ; «café» \x85 x\n").encode("latin-1"),
    "no-break spaces": BY_HAND.replace("\t", "\xa0").replace(" IN ", "\xa0IN\u202f").encode(),
    "no-break spaces in Latin-1": CLEAN.replace("\t", "\xa0").encode("latin-1"),
    "dig AXFR": (DIG_HEAD + CLEAN + SOA + DIG_FOOT).encode(),
    "dig AXFR with a key": (DIG_HEAD + SOA + DIG_TSIG + REST + SOA + DIG_TSIG + DIG_FOOT).encode(),
    "duplicate records": (CLEAN + REST + "EXAMPLE.com. 3600 NS NS.example.COM.\n").encode(),
    "any order": "".join(reversed(CLEAN.splitlines(True))).encode(),
    "origin at the root": ("$ORIGIN .\n" + CLEAN.replace(".com.", ".com")).encode(),
}


def lines_of(body):
    """What `body` adds to a minimal zone."""
    base = Zone.from_text(zone_text()).to_text().splitlines()
    lines = Zone.from_text(zone_text(body)).to_text().splitlines()
    return [line.replace("\tIN\t", " ").replace("\t", " ") for line in lines if line not in base]


def codes(zone):
    return [finding.code for finding in zone.findings]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_zone(tmp_path, form):
    """How it was saved gives no warning. The relative $ORIGIN does, since only BIND reads that."""
    (tmp_path / "saved").write_bytes(FORMS[form])
    zone = Zone.from_file(tmp_path / "saved")
    assert zone.to_text() == CLEAN
    assert codes(zone) == ["not-portable"] * ("$origin" in "".join(decoding.decode(io.BytesIO(FORMS[form]))))


def test_unicode_names_are_converted_with_a_warning():
    zone = Zone.from_text(CLEAN.replace("xn--bcher-kva", "Bücher").replace("xn--fa-hia", "faß"))
    assert zone.to_text() == CLEAN
    converted = [finding.name for finding in zone.findings if finding.code == "idna-converted"]
    assert converted == ["xn--bcher-kva.example.com.", "xn--fa-hia.de."]


def test_a_providers_export_whose_soa_owner_lacks_its_dot_is_read_with_a_warning():
    zone = Zone.from_text(";;\n;; Domain: example.com.\n;;\n\n;; SOA Record\n" + CLEAN.replace(".com.", ".com", 1))
    assert (zone.to_text(), codes(zone)) == (CLEAN, ["soa-owner-dot"])


@pytest.mark.parametrize("name", ["example.com", "example.com.zone", "db.example.com", "example.com.zone.signed"])
def test_the_origin_can_come_from_the_files_name(tmp_path, name):
    (tmp_path / name).write_text(BY_HAND.split("\n", 2)[2])
    assert Zone.from_file(tmp_path / name).to_text() == CLEAN


def test_a_host_called_soa_does_not_set_the_origin():
    assert "CNAME\tsoa.example.com." in Zone.from_text("www.example.com. 1 CNAME soa\n" + CLEAN).to_text()


def test_a_dash_is_standard_input():
    assert rootward("check", "-", "--print", input=FORMS["UTF-16 LE"], text=False).stdout == CLEAN.encode()


def test_print_gives_the_soa_and_then_the_canonical_order_of_rfc_4034(tmp_path):
    owners = ["a", "yljkjljk.a", "Z.a", "zABC.a", "ns", "z", r"\001.z", "*.z", r"\200.z"]
    body = "".join(f"{owner} A 192.0.2.1\n" for owner in reversed(owners)) + "@ MX 256 a\n@ MX 9 z\n@ A 192.0.2.1"
    (tmp_path / "zone").write_text(zone_text(body))
    rows = [line.split("\t") for line in rootward("check", tmp_path / "zone", "--print").stdout.splitlines()]
    assert [row[3] for row in rows[:5]] == ["SOA", "A", "NS", "MX", "MX"]
    assert [row[4] for row in rows[3:5]] == ["9 z.example.", "256 a.example."]
    assert [row[0] for row in rows[5:]] == [f"{owner}.example." for owner in owners]


def test_an_awkward_zone_is_the_same_to_dnspython_before_and_after():
    text = zone_text(AWKWARD)
    before, after = (dns.zone.from_text(it, "example.") for it in (text, Zone.from_text(text).to_text()))
    assert before == after


@pytest.mark.parametrize(("size", "expected"), [(255, [255]), (256, [255, 1]), (600, [255, 255, 90])])
def test_a_string_over_255_bytes_is_split_with_a_warning(size, expected):
    zone = Zone.from_text(zone_text('sel._domainkey TXT "' + "\\065" * size + '"'))
    strings = dns.zone.from_text(zone.to_text(), "example.").find_rdataset("sel._domainkey", "TXT")[0].strings
    assert list(strings) == [b"A" * length for length in expected]
    assert codes(zone) == ["string-split"] * (size > 255)


@pytest.mark.parametrize(
    ("encoding", "expected", "warned"), [("utf-8", r"\195\169", []), ("latin-1", r"\233", ["not-utf8"])]
)
def test_a_string_keeps_the_bytes_that_it_was_saved_with(tmp_path, encoding, expected, warned):
    (tmp_path / "zone").write_bytes(zone_text('x TXT "é"').encode(encoding))
    zone = Zone.from_file(tmp_path / "zone")
    assert (zone.to_text().split()[-1], codes(zone)) == (f'"{expected}"', [*warned, "not-portable"])


@pytest.mark.parametrize(
    ("text", "ttls"),
    [
        ("$TTL 9\n@ 1 SOA . . 1 2 3 4 5\na 2 A 192.0.2.1\nb A 192.0.2.1", [1, 2, 9]),
        ("@ 1 SOA . . 1 2 3 4 5\na 2 A 192.0.2.1\nb A 192.0.2.1", [1, 2, 2]),
        ("@ SOA . . 1 2 3 4 5\na 0 A 192.0.2.1\nb A 192.0.2.1", [5, 0, 5]),
    ],
    ids=["$TTL", "the last one stated", "the SOA's minimum"],
)
def test_a_missing_ttl_is_implied_as_in_bind(text, ttls):
    assert [int(line.split()[1]) for line in Zone.from_text(text, "example.").to_text().splitlines()] == ttls


def test_an_rrset_with_differing_ttls_takes_the_lowest():
    body = "x 9 A 192.0.2.1\nx 5 A 192.0.2.2"
    assert lines_of(body) == ["x.example. 5 A 192.0.2.1", "x.example. 5 A 192.0.2.2"]
    assert codes(Zone.from_text(zone_text(body))) == ["ttl-differs"]


def test_records_outside_the_zone_are_left_out_with_a_warning():
    zone = Zone.from_text(CLEAN + "notexample.com. 1 A 192.0.2.1")
    assert (zone.to_text(), codes(zone)) == (CLEAN, ["out-of-zone"])


@pytest.mark.parametrize(
    ("directive", "expected"),
    [
        ("1-5/3 x$ A 192.0.2.$", ["x1.example. 3600 A 192.0.2.1", "x4.example. 3600 A 192.0.2.4"]),
        ("9-9 x${-2,3,d} 5m IN CNAME y${1}", ["x007.example. 300 CNAME y10.example."]),
        ("26-26 x TXT ${0,3,o}-${0,0,x}-${1,4,X}", ['x.example. 3600 TXT "032-1a-001B"']),
        ("26-26 ${0,7,n} TXT ${0,4,N}x", ['a.1.0.0.example. 3600 TXT "A.1.x"']),
        (r"1-1 x TXT a\$$$b", ['x.example. 3600 TXT "a$$b"']),
        ('1-1 x MX "0 mail$"', ["x.example. 3600 MX 0 mail1.example."]),
        ('1-1 x TXT "a b$"', ['x.example. 3600 TXT "a" "b1"']),
        (r'1-1 x TXT "\"a; b$\""', ['x.example. 3600 TXT "a; b1"']),
        (r'1-1 x HINFO "\"a b\" c"', ['x.example. 3600 HINFO "a b" "c"']),
    ],
)
def test_generate_makes_the_records_that_bind_makes(directive, expected):
    assert lines_of(f"$GENERATE {directive}") == expected


def test_an_include_changes_neither_the_origin_nor_the_owner_after_it(tmp_path):
    (tmp_path / "sub dir").mkdir()
    (tmp_path / "sub dir/part").write_text("@ A 192.0.2.2\n$ORIGIN deeper\n$INCLUDE leaf\n", "utf-16")
    (tmp_path / "sub dir/leaf").write_text("x TXT a,b,c")
    (tmp_path / "zone").write_text(zone_text('$INCLUDE "sub dir/part" sub ; comment\n TXT owner\nlast TXT origin'))
    flat = "sub A 192.0.2.2\nx.deeper.sub TXT a,b,c\nns TXT owner\nlast TXT origin"
    assert Zone.from_file(tmp_path / "zone").to_text() == Zone.from_text(zone_text(flat)).to_text()


def test_an_soa_in_an_included_file_does_not_displace_the_apex(tmp_path):
    (tmp_path / "child").write_text(zone_text(origin="child.example."))
    (tmp_path / "zone").write_text(zone_text("$INCLUDE child"))
    assert Zone.from_file(tmp_path / "zone").origin == "example."


def test_the_soa_may_stand_in_an_included_file(tmp_path):
    (tmp_path / "head").write_text(SOA)
    (tmp_path / "main").write_text("$INCLUDE head\n" + REST)
    assert Zone.from_file(tmp_path / "main").to_text() == CLEAN


def test_text_that_is_not_a_file_cannot_include_one(tmp_path):
    (tmp_path / "part").write_text("x A 192.0.2.1")
    with pytest.raises(ZoneError, match="only in a zone file"):
        Zone.from_text(zone_text(f'$INCLUDE "{tmp_path / "part"}"'))
