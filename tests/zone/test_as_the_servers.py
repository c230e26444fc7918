"""What BIND, Knot or NSD loads is read, and what is written loads in all three. The bytes are those of the RFCs."""

import io

import pytest

from rootward import Key, Zone, ZoneError, sign_zone, verify_zone
from rootward.parallel import Workers
from rootward.wire import names
from rootward.wire.errors import TextError
from rootward.zone import decoding, reader
from rootward.zone.nodes import rrsets_of
from rootward.zone.truncation import check_ending
from rootward.zonecheck.verify import check_zone
from support.commands import rootward
from support.zones import zone_text


def zone_of(body):
    return Zone.from_text(zone_text(body))


def added(body):
    """The lines that the body adds to the zone, as they are written."""
    lines = zone_of(body).to_text().splitlines()
    return [" ".join(line.split()) for line in lines if line not in zone_of("").to_text()]


def codes(body):
    """Without the note on Knot and NSD, which has its own tests."""
    findings = check_zone(zone_of(body), Workers()).findings
    return [finding.code for finding in findings if finding.code != "not-portable"]


def not_portable(zone):
    return [finding for finding in zone.findings if finding.code == "not-portable"]


@pytest.mark.parametrize(
    ("record", "digits"),
    [
        ("LOC 0 N 0 E 4.35m", "00121613 80000000 80000000 00989833"),
        ("LOC 0 0 0.001 S 0 0 1.1 E -4.35 0.07 0.57m 0", "00705100 7fffffff 8000044c 009894cd"),
        ("CERT pgp 1 7 AQ==", "0003 0001 07 01"),
        ("HTTPS 0 a. alpn=h2", "0000 016100 0001 0003 026832"),
        ("SVCB 1 . port=53 mandatory=port", "0001 00 0000 0002 0003 0003 0002 0035"),
        (r'SVCB 1 . alpn="a\\,b,c\\\\"', "0001 00 0001 0007 03612c62 02635c"),
        (r"SVCB 1 . key3=\000\053 ech=AAAA", "0001 00 0003 0002 0035 0005 0003 000000"),
        ("IPSECKEY 10 1 0 192.0.2.1", "0a 01 00 c0000201"),
        ("APL !1:10.0.0.0/8 2:::/0", "0001 08 81 0a 0002 00 00"),
        ("WKS 192.0.2.1 TCP 0 9", "c0000201 06 8040"),
        ("DNSKEY ZONE|KSK DNSSEC 008 AQ==", "0101 03 08 01"),
        ("SSHFP 1 0", "01 00"),
        (r"TXT \#", "01 23"),
        ('TXT it\u2019s "\x01"', "06 6974e2809973 01 01"),
        (r"LOC \# 2 0100", "0100"),
        (r"HTTPS \# 4 00010468", "00010468"),
        (r"CAA \# 4 00012d61", "00012d61"),
    ],
)
def test_data_has_its_exact_bytes_and_keeps_them_when_written(record, digits):
    zone = zone_of(f"x {record}")
    *_, rrset = rrsets_of(zone.packed_nodes())
    assert rrset.rdatas == (bytes.fromhex(digits),)
    assert Zone.from_text(zone.to_text()).nodes.packed == zone.nodes.packed


@pytest.mark.parametrize(
    ("record", "written"),
    [
        ("SVCB 1 . dohpath=/{?dns} key8", 'SVCB 1 . key7="/{?dns}" key8'),
        ("CERT 1 1 NSEC3RSASHA1 AQ==", "CERT PKIX 1 7 AQ=="),
        ("WALLET a", r'TYPE262 \# 2 0161 ; WALLET "a"'),
        ("CSYNC 1 0 A DSYNC", "CSYNC 1 0 A TYPE66"),
        ("RRSIG WALLET 13 2 1 0 0 1 a+b. AQ==", r"RRSIG TYPE262 13 2 1 19700101000000 19700101000000 1 a\043b. AQ=="),
        ("CAA 0 Z a", r'CAA \# 4 00015A61 ; CAA 0 Z "a"'),
        ("NXT a. A", "NXT a. A"),
        (r"TYPE30 \# 2 0040", r"TYPE30 \# 2 0040 ; NXT . A"),
        ("CNAME #.", r"CNAME \035."),
    ],
)
def test_records_are_written_in_words_that_every_server_knows(record, written):
    assert added(f"x {record}") == [f"x.example. 3600 IN {written}"]


@pytest.mark.parametrize(
    ("body", "code", "meant"),
    [
        ('"x y" TXT a', "unusual-spelling", r"x\032y TXT a"),
        ('"$TTL" 5 TXT a', "unusual-spelling", r"\$TTL 5 TXT a"),
        ('x MX +1 "a"', "unusual-spelling", "x MX 1 a"),
        ("@ CDS 0 0 0 0", "unusual-spelling", "@ CDS 0 0 0 00"),
        ("x 2147483648 TXT a", "unusual-spelling", "x 0 TXT a"),
        ("\u2603 TXT a", "unusual-spelling", r"\226\152\131 TXT a"),
        ('x TXT ( "a\nb" )', "not-loaded", r'x TXT "a\010b"'),
        ('x TXT "a\nb"', "not-loaded", r'x TXT "a\010b"'),
        ('x TXT "a\\\nb"', "unusual-spelling", r'x TXT "a\010b"'),
        ('x TXT ( "a\\\nb" )', "unusual-spelling", r'x TXT "a\010b"'),
        ("x 4000w TXT a", "unusual-spelling", "x 0 TXT a"),
        ("x 1h30 TXT a", "unusual-spelling", "x 3630 TXT a"),
        ("x TXT \u201ca b\u201d ; c", "odd-character", r"x TXT \226\128\156a b\226\128\157"),
        ('x TXT "a\ufffd"', "odd-character", r"x TXT a\239\191\189"),
        ("x TXT a\x01", "odd-character", r"x TXT a\001"),
        ('x TXT "a\0"', "odd-character", r"x TXT a\000"),
        (r"x TYPE200 \# 1 00", "meta-type", ""),
        ("bücher TXT a", "idna-converted", "xn--bcher-kva TXT a"),
        ("x MX 1 bücher.test.", "idna-converted", "x MX 1 xn--bcher-kva.test."),
        ("$ORIGIN bücher.example.\n@ TXT a", "idna-converted", "xn--bcher-kva TXT a"),
        ("x IN IN TXT a", "not-loaded", "x TXT a"),
        ("x CSYNC 1 1 NXNAME", "not-loaded", "x CSYNC 1 1 TYPE128"),
        ("x SVCB 1 . ohttp", "not-loaded", "x SVCB 1 . key8"),
        ("a_b A 192.0.2.1", "not-loaded", "a_b A 192.0.2.1"),
        ("x MX 1 a_b", "not-loaded", "x MX 1 a_b"),
        ("x MD a", "not-loaded", "x MD a"),
        ("@ CDS 1 13 9 ab", "not-loaded", "@ CDS 1 13 9 ab"),
        ("x SSHFP 1 2 abcd", "refused-record-data", r"x SSHFP \# 4 0102abcd"),
        (r"x SVCB \# 4 00010468", "refused-record-data", r"x TYPE64 \# 4 00010468"),
    ],
)
def test_what_only_some_servers_load_is_read_with_a_warning(body, code, meant):
    assert codes(body) == [code]
    assert added(body) == added(meant)


@pytest.mark.parametrize(
    "record",
    [
        *(rf"{mnemonic} \# 1 05" for mnemonic in ("A", "AAAA", "MX", "A6", "DS", "KEY", "NSEC", "EUI48")),
        *(r"CAA \# 0", "SVCB 1 . alpn", "SVCB 1 . mandatory=port", "LOC 0 N 0 E 0.001"),
    ],
)
def test_data_that_cannot_be_signed_or_that_no_server_loads_is_an_error(record):
    with pytest.raises(ZoneError):
        zone_of(f"x {record}")


@pytest.mark.parametrize("mnemonic", ["TXT", "DNSKEY", "CDS", "CDNSKEY", "NSEC3PARAM", "ZONEMD"])
@pytest.mark.parametrize("nsec3", [False, True])
def test_malformed_data_that_nothing_reads_is_kept_and_signed(mnemonic, nsec3):
    body = rf"x {mnemonic} \# 1 05"
    assert codes(body) == ["refused-record-data"]
    text = sign_zone(zone_of(body), [Key.generate("example.", 13)], nsec3=nsec3).to_text()
    assert f"{mnemonic}\t\\# 1 05\n" in text
    assert verify_zone(Zone.from_text(text)).ok


@pytest.mark.parametrize("mnemonic", ["DNSKEY", "CDS", "CDNSKEY", "NSEC3PARAM", "ZONEMD"])
def test_malformed_dnssec_data_at_the_apex_is_an_error(mnemonic):
    with pytest.raises(ZoneError) as caught:
        zone_of(rf"@ {mnemonic} \# 1 05")
    assert [finding.code for finding in caught.value.findings] == ["unusable-at-apex"]


def test_parentheses_may_be_nested_over_several_lines():
    assert added("x TXT ( a\n ( b\n c ) )\ny TXT d") == added("x TXT a b c\ny TXT d")


def test_a_forgotten_quote_does_not_swallow_the_next_record():
    with pytest.raises(ZoneError, match="quote is not closed"):
        zone_of('x TXT "a\ny TXT b"')


def test_a_string_may_go_on_in_the_next_block(monkeypatch):
    body = "".join(f'x{number} TXT "a\nb"\n' for number in range(40))
    whole = zone_of(body).to_text()
    monkeypatch.setattr(decoding, "BLOCK_SIZE", 40)
    assert zone_of(body).to_text() == whole


@pytest.mark.parametrize("body", ["x TXT bücher", "Büro._ipp._tcp TXT a", "x PTR Büro._ipp._tcp", "x TXT a ; bücher"])
def test_text_that_keeps_its_bytes_is_not_said_to_be_converted(body):
    assert codes(body) == []


def test_the_warning_of_mixed_ttls_says_what_the_servers_do():
    (finding,) = zone_of("x 300 TXT a\nx 100 TXT b\nx 200 TXT c").findings
    assert "the lowest, 100," in finding.message
    assert "BIND uses the first" in finding.message


@pytest.mark.parametrize(
    ("body", "servers"),
    [
        ("$GENERATE 1-20 x$ TXT a", "Knot or NSD"),
        ("x WALLET a", "Knot or NSD"),
        ("x CNAME a+b", "Knot"),
        ("a+b TXT a", "Knot"),
        (r"x LOC \# 2 0100", "Knot"),
        ("@ SIG A 8 1 3600 20300101000000 20200101000000 1 a. AAAA", "Knot"),
        ("x APL" + " 1:192.0.2.0/24" * 65, "NSD"),
    ],
)
def test_what_only_knot_or_nsd_refuses_is_mentioned_once(monkeypatch, body, servers):
    monkeypatch.setattr(decoding, "BLOCK_SIZE", 200)
    (finding,) = not_portable(zone_of(f"{body}\n" * 20))
    assert f"does not load in {servers} as" in finding.message
    assert (finding.is_error, finding.count, finding.place.line) == (False, 1, zone_text().count("\n"))


def test_a_zone_that_is_signed_with_sig_is_not_held_to_knot():
    assert not not_portable(zone_of("@ SIG SOA 5 1 3600 20300101000000 20200101000000 1 example. AAAA"))


def test_a_stray_sig_at_the_apex_is_written_so_that_knot_loads_it():
    (line,) = added(r"@ TYPE24 \# 20 0001080100000e10000000020000000100010001")
    assert " IN TYPE24 " in line


def test_a_loose_record_has_no_benefit_of_what_the_servers_tolerate():
    with pytest.raises(ZoneError, match="curly quotes"):
        reader.read_rrsets(io.BytesIO("example. TXT \u201ca\u201d".encode()), "loose")


def test_a_loose_record_must_be_faultless(tmp_path):
    (tmp_path / "anchor").write_text("example. DS 1 13 2 abcd\n")
    with pytest.raises(ZoneError, match="32 bytes"), (tmp_path / "anchor").open("rb") as stream:
        reader.read_rrsets(stream, "anchor")


def test_a_fault_in_hidden_data_names_nsd_too():
    findings = check_zone(zone_of("d NS a.\nx.d CNAME a.\nx.d A 192.0.2.1"), Workers()).findings
    assert any("BIND or Knot" in finding.message and "NSD" in finding.message for finding in findings)


def test_a_record_without_any_ttl_gets_that_of_knot_and_nsd():
    zone = Zone.from_text("@ NS a.\n@ SOA a. b. 1 2 3 4 5\n", "example")
    assert [finding.code for finding in zone.findings] == ["ttl-assumed"]
    assert {rrset.ttl for rrset in rrsets_of(zone.packed_nodes())} == {3600}


@pytest.mark.parametrize(
    ("text", "origin", "labels"),
    [
        ("Büro._ipp._tcp.bücher.", ".", ["Büro", "_ipp", "_tcp", "xn--bcher-kva"]),
        ("a\u3002B\\.ü._sub._ipp._UDP.", ".", ["a\u3002B.ü", "_sub", "_ipp", "_UDP"]),
        ("Büro", "_ipp._tcp.", ["Büro", "_ipp", "_tcp"]),
        ("Büro.", "_ipp._tcp.", ["xn--bro-hoa"]),
    ],
)
def test_only_a_service_instance_keeps_its_utf_8(text, origin, labels):
    assert names.labels(names.from_text(text, names.from_text(origin))) == [label.encode() for label in labels]


def test_an_overlong_name_is_refused_before_its_labels_are_read():
    with pytest.raises(TextError, match="over 255 bytes"):
        names.from_text("\\999." * 1000)


def test_the_time_stamps_of_windows_are_passed_over():
    body = "x [AGE:3636123] 1200 IN A 192.0.2.9\n\t[AGE:3636124]\tAAAA ::1"
    assert added(body) == ["x.example. 1200 IN A 192.0.2.9", "x.example. 3600 IN AAAA ::1"]


def test_all_that_dig_prints_can_be_saved():
    soa = "example.\t60\tIN\tSOA\ta. b. 1 2 3 4 5\n"
    text = (
        "$ dig -k key example AXFR\n\n; <<>> DiG 9.18.49 <<>> example AXFR\n;; global options: +cmd\n"
        f"{soa}example.\t60\tIN\tNS\ta.\n{soa}"
        "key.\t0\tANY\tTSIG\thmac-sha256. 1767225600 300 3 AAAA 1 NOERROR 0 \n"
        ";; Query time: 0 msec\n;; XFR size: 3 records (messages 1, bytes 200)\n\n"
    )
    zone = Zone.from_text(text)
    assert (len(zone.to_text().splitlines()), zone.findings) == (2, ())


def test_the_raw_format_of_bind_is_named_with_its_converter(tmp_path):
    (tmp_path / "db").write_bytes(bytes.fromhex("00000002 00000001 6b2d7a00") + bytes(40))
    output = rootward("check", "db", cwd=tmp_path, expect=1).stdout
    assert "raw format" in output
    assert "named-compilezone -f raw -F text" in output


WHOLE = "a A 192.0.2.1\nb A 192.0.2.20\nc A 192.0.2.30\n"


@pytest.mark.parametrize(
    ("body", "is_suspect"),
    [
        (WHOLE[:-1], False),
        (WHOLE.replace("2.1", "2.9") + "d TXT new", False),
        (WHOLE.partition("c ")[0], False),
        (WHOLE.partition("\nc ")[0], True),
        (WHOLE[:-2], True),
    ],
)
def test_a_missing_newline_matters_only_if_records_were_lost(body, is_suspect):
    head = zone_text()
    findings = check_ending(Zone.from_text(head + body), Zone.from_text(head + WHOLE))
    assert [finding.code for finding in findings] == ["file-cut-short"] * is_suspect


def test_sign_says_that_a_file_may_have_been_cut_short(tmp_path):
    path = tmp_path / "example.zone"
    for body, is_suspect in ((WHOLE[:-1], False), (WHOLE[:-1], False), (WHOLE[:-2], True)):
        path.write_text(zone_text() + body)
        assert ("cut short" in rootward("sign", path).stderr) == is_suspect
