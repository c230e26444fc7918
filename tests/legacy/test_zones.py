"""Signing and verifying in the legacy dialects."""

import base64
import hashlib
import json
import subprocess
import sys
import tomllib
from dataclasses import replace

import dns.dnssec
import dns.dnssecalgs
import dns.rdata
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

import rootward
from rootward.keys.algorithms import ALGORITHMS, PrivateKey
from rootward.keys.private_algorithms import ENTRY_POINTS
from rootward.legacy import sign
from rootward.legacy.dialects import Dialect
from rootward.signer.settings import Settings, Timing
from rootward.wire import rdata
from rootward.wire.records import Dnskey
from support import commands, manual
from support.legacy import BODY, DIALECTS, delegation, edited, key, key_data, plain, pubkey, signed
from support.needs import shared
from support.signing import DAY, NOW, codes, records, without

MANUAL_PAGE = "docs/reference/legacy.md"
ORIGIN = "example."
HOST = key("host.example.", "rfc2065", "host", signatory=1)
both = pytest.mark.parametrize("dialect", DIALECTS)


def whole(dialect):
    return signed(ORIGIN, dialect, BODY + delegation("sub.example.", dialect) + "open NS ns.elsewhere.\n")


def errors(text, dialect, **options):
    zone = rootward.Zone.from_text(text, ORIGIN) if isinstance(text, str) else text
    return codes(rootward.verify_zone(zone, **{"now": NOW, "dialect": dialect} | options), "error")


def nxts(zone):
    return {row[0].removesuffix(".example."): " ".join(row[3]) for row in records(zone.to_text(), "NXT")}


def test_the_zone_that_bind_signed_in_2004_verifies_until_any_signed_record_is_altered():
    path = shared("conformance/legacy/bind-9.2.zone")
    done = commands.rootward("verify", path, "--now", "20040515000000")
    assert "verifies as rfc2535" in done.stdout and "zone key 47799: RSAMD5 with 512 bits" in done.stdout
    assert "signature-expired" in commands.rootward("verify", path, expect=1).stdout
    text = rootward.Zone.from_file(path).to_text()
    changes = {"A": "192.0.2.1", "NS": "x.", "CNAME": "x.", "NXT": "x. A SIG NXT", "SOA": "x. x. 1 1 1 1 1"}
    for line in (line for line in text.splitlines() if line.split()[3] in changes):
        zone = rootward.Zone.from_text(text.replace(line, " ".join([*line.split()[:4], changes[line.split()[3]]])))
        assert "signature-invalid" in errors(zone, "rfc2535", now=1084579200), line


@both
@pytest.mark.parametrize("algorithm", ["RSAMD5", "DSA", "RSASHA1"])
def test_dnspython_agrees_with_each_algorithms_sigs_and_tags(dialect, algorithm):
    own = key(ORIGIN, dialect, algorithm=algorithm)
    text = rootward.sign_zone(plain(ORIGIN), [own], dialect=dialect, now=NOW).to_text()
    dnskey = dns.rdata.from_text("IN", "DNSKEY", key_data(own))
    public = dns.dnssecalgs.get_algorithm_cls_from_dnskey(dnskey).public_cls.from_dnskey(dnskey)
    (sig,) = (dns.rdata.from_text("IN", "RRSIG", " ".join(row[3])) for row in records(text, "SIG A", "www.example."))
    record = b"\3www\7example\0\0\1\0\1\0\0\x0e\x10\0\4\xc0\0\2\x50"
    signature = sig.signature if algorithm == "DSA" else sig.signature.rjust(128, b"\0")
    public.verify(signature, sig.to_wire()[: -len(sig.signature)] + record)
    assert sig.key_tag == dns.dnssec.key_id(dnskey)


@both
def test_the_removal_of_any_signed_record_is_found(dialect):
    lines = whole(dialect).to_text().splitlines(True)
    assert not errors("".join(lines), dialect)
    for at, line in enumerate(lines[1:], 1):
        is_unsigned = line.startswith(("ns.sub", "sub.example.\t3600\tIN\tNS")) or "\tSIG\tKEY" in line
        if dialect == "rfc2065" or not is_unsigned:
            assert errors("".join(lines[:at] + lines[at + 1 :]), dialect), line


def test_only_the_axfr_sig_catches_glue_that_is_removed_or_changed():
    text = whole("rfc2065").to_text()
    assert errors(without(text, "A", "ns.sub.example."), "rfc2065") == {"axfr-signature-wrong"}
    assert errors(text.replace("ns.elsewhere", "ns.attacker"), "rfc2065") == {"axfr-signature-wrong"}
    assert errors(without(text, "SIG AXFR"), "rfc2065") == {"axfr-signature-missing"}


def test_the_axfr_sig_is_over_the_records_in_canonical_order_with_each_sig_after_its_type():
    zone = signed(ORIGIN, "rfc2065", "sub NS ns.sub\nns.sub A 192.0.2.1")
    rows, data = [], {}
    for owner, ttl, rtype, words in records(zone.to_text()):
        record, name = (
            dns.rdata.from_text("IN", "RRSIG" if rtype == "SIG" else rtype, " ".join(words))
            if rtype != "NXT"
            else None,
            dns.name.from_text(owner),
        )
        wire = record.to_wire() if record else rdata.from_words(30, words, None)
        number = int(dns.rdatatype.from_text(rtype))
        if words[0] == "AXFR":
            data = {"head": wire[: -len(record.signature)], "signature": record.signature}
        else:
            whole_record = (
                name.to_wire() + number.to_bytes(2) + b"\0\1" + ttl.to_bytes(4) + len(wire).to_bytes(2) + wire
            )
            rows.append((name, record.type_covered if rtype == "SIG" else number, rtype == "SIG", whole_record))
    modulus = int.from_bytes(key(ORIGIN, "rfc2065").dnskey.public_key[4:])
    opened = pow(int.from_bytes(data["signature"]), 65537, modulus).to_bytes(128)
    digest = hashlib.md5(data["head"] + b"".join(row[3] for row in sorted(rows))).digest()
    assert opened.endswith(b"\xff\0" + bytes.fromhex("3020300c06082a864886f70d020505000410") + digest)


def test_an_rsa_md5_signature_has_no_leading_zero_in_rfc_2065():
    zone = signed(ORIGIN, "rfc2065", "$GENERATE 1-900 h$ A 192.0.2.1")
    signatures = [base64.b64decode(row[3][-1]) for row in records(zone.to_text(), "SIG")]
    assert min(map(len, signatures)) < 128 and all(signature[0] for signature in signatures)


def test_rfc_2065_signs_each_subzones_key_and_gives_an_unsigned_one_the_no_key_key():
    zone = whole("rfc2065")
    text = zone.to_text()
    assert records(text, "KEY", "open.example.")[0][3] == ["49408", "0", "0"]
    assert [row[3][0] for row in records(text, "SIG", "sub.example.")] == ["KEY", "NXT"]
    assert nxts(zone)["sub"] == "*.wild.example. NS SIG KEY NXT"
    assert "subzone-key-missing" in errors(without(text, "KEY", "open.example."), "rfc2065")


def test_rfc_2535_signs_the_ds_and_leaves_glue_out_of_the_chain():
    zone = whole("rfc2535")
    assert (nxts(zone)["sub"], nxts(zone)["open"]) == ("*.wild.example. NS SIG NXT DS", "short.example. NS SIG NXT")
    assert not records(zone.to_text(), "SIG", "ns.sub.example.") and "ns.sub" not in nxts(zone)
    assert records(zone.to_text(), "KEY")[0][3][:2] == ["256", "3"] and not records(zone.to_text(), "SIG AXFR")
    assert {row[1] for row in records(zone.to_text(), "NXT")} == {300}


def test_only_in_rfc_2065_does_a_wildcards_nxt_stand_for_its_whole_scope():
    assert nxts(whole("rfc2065"))["*.wild"] == "www.example. A SIG NXT"
    assert nxts(whole("rfc2535"))["*.wild"] == "near.wild.example. A SIG NXT"


def test_a_zone_wide_wildcard_key_hides_every_name():
    timing, own = Settings(Timing.choose(NOW)), [key(ORIGIN, "rfc2065")]
    zone = sign.sign_zone(plain(ORIGIN), own, Dialect.RFC2065, timing, hides_names=True).zone
    assert nxts(zone) == {"example.": "*.example. NS SOA SIG KEY NXT", "*": "example. SIG KEY NXT"}
    assert records(zone.to_text(), "KEY", "*.example.")[0][3] == ["49152", "0", "0"]


def test_an_entity_signs_its_own_records_and_the_axfr_sig_leaves_them_out():
    zone = signed(ORIGIN, "rfc2065", f"host KEY {key_data(HOST)}\nhost A 192.0.2.7", [HOST])
    text = zone.to_text()
    assert {row[3][0]: row[3][7] for row in records(text, "SIG", "host.example.")} == {
        "A": "host.example.", "KEY": ORIGIN, "NXT": ORIGIN
    }  # fmt: skip
    assert errors(text.replace("192.0.2.7", "192.0.2.8"), "rfc2065") == {"signature-invalid"}
    again = rootward.sign_zone(zone, [key(ORIGIN, "rfc2065")], dialect="rfc2065", now=NOW + DAY).to_text()
    assert records(again, "SIG A", "host.example.") == records(text, "SIG A", "host.example.")


def test_a_key_without_signatory_authority_signs_nothing():
    zone = signed(ORIGIN, "rfc2065", f"host KEY {key_data(HOST)}\nhost A 192.0.2.7", [HOST])
    powerless = replace(HOST, dnskey=structs.replace(HOST.dnskey, flags=0x0200))
    other = signed(ORIGIN, "rfc2065", f"host KEY {key_data(powerless)}\nhost A 192.0.2.7", [powerless]).to_text()
    (sig,) = (line for line in zone.to_text().splitlines(True) if "\tSIG\tA " in line and line.startswith("host"))
    assert records(other, "SIG A", "host.example.")[0][3][7] == ORIGIN
    assert "signature-key-unknown" in errors(without(other, "SIG A", "host.example.") + sig, "rfc2065")


def test_algorithm_253_of_rfc_2065_never_authenticates():
    text = without(signed(ORIGIN, "rfc2065").to_text(), "SIG A", "www.example.")
    assert "signature-expiry-only" in errors(
        f"{text}www.example. 3600 SIG A 253 20270101000000 20250101000000 0 example.\n", "rfc2065"
    )


@pytest.mark.parametrize(
    ("number", "identifier", "prefix"), [(253, "Hash.test", b"\4hash\4test\0"), (254, "1.3.6.99", b"\3\x2b\6\x63")]
)
def test_a_private_algorithm_verifies_once_it_is_registered(monkeypatch, number, identifier, prefix):
    class Hashing(rootward.Key):
        def private_key(self):
            return PrivateKey(b"", lambda data: prefix + hashlib.sha256(b"key" + data).digest())

    keys = [Hashing(b"\7example\0", Dnskey(256, 3, number, prefix + b"key"), {"secret": b""})]
    monkeypatch.setattr("rootward.keys.private_algorithms._REGISTERED", {})
    with pytest.raises(rootward.ZoneError, match="is not registered"):
        rootward.sign_zone(plain(ORIGIN), keys, dialect="rfc2535", now=NOW)
    rootward.register_algorithm(identifier, lambda key, sig, data: sig == hashlib.sha256(key + data).digest())
    zone = rootward.sign_zone(plain(ORIGIN), keys, dialect="rfc2535", now=NOW)
    assert errors(edited(zone, "192.0.2.80", "192.0.2.81"), "rfc2535") == {"signature-invalid"}
    assert number not in ALGORITHMS


@pytest.mark.parametrize(
    ("flags", "protocol", "may_sign"), [(256, 3, True), (0xFFFF, 3, True), (0, 3, False), (256, 255, False)]
)
def test_the_later_dialect_reads_only_the_zone_flag_and_wants_protocol_3(flags, protocol, may_sign):
    zone = edited(signed(ORIGIN, "rfc2535"), "KEY\t256 3 ", f"KEY\t{flags} {protocol} ")
    error_codes = errors(without(zone.to_text(), "SIG KEY"), "rfc2535")
    assert error_codes == (set() if may_sign else {"apex-key-missing"})


@both
def test_an_anchor_must_be_one_of_the_zones_keys(dialect):
    zone, stranger = signed(ORIGIN, dialect), key_data(key("other.", dialect))
    assert not errors(zone, dialect, anchors=[pubkey(ORIGIN, dialect)])
    assert not errors(zone, dialect, anchors=[key(ORIGIN, dialect).ds(1)])
    assert errors(zone, dialect, anchors=[f"example. KEY {stranger}"]) == {"key-not-trusted"}


@pytest.mark.parametrize(
    ("dialect", "body"), [("rfc2535", '@ CAA 0 issue "ca"'), ("rfc2065", delegation("sub.example.", "rfc2535"))]
)
def test_what_a_dialect_cannot_express_is_refused(dialect, body):
    with pytest.raises(rootward.ZoneError) as raised:
        signed(ORIGIN, dialect, body)
    assert codes(raised.value) == {"not-in-dialect"}


@both
def test_sig_and_nxt_never_make_a_zone_verify_the_modern_way(dialect):
    assert errors(signed(ORIGIN, dialect), None) == {"zone-unsigned"}


@both
@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.lists(st.sampled_from(["a", "B", "*", "!"]), min_size=1, max_size=3),
            st.sampled_from(["A 192.0.2.1", "60 TXT x", "NS ns.elsewhere."]),
        )
    )
)
def test_any_zone_signs_verifies_and_signs_again_to_the_same(dialect, lines):
    zone = signed(ORIGIN, dialect, "".join(f"{'.'.join(labels)} {data}\n" for labels, data in lines))
    again = rootward.sign_zone(
        rootward.Zone.from_text(zone.to_text()), [key(ORIGIN, dialect)], dialect=dialect, now=NOW
    )
    assert again.to_text() == zone.to_text()


@both
def test_the_commands_sign_recognise_and_then_modernise_a_zone(tmp_path, dialect):
    plain(ORIGIN, f"{BODY}host KEY {key_data(HOST)}\nopen NS ns.elsewhere.").to_file(file := tmp_path / "example.zone")
    for_parent = commands.rootward("sign", file, "--dialect", dialect).stdout
    assert (" KEY 256 0 1 " if dialect == "rfc2065" else " 5 1 ") in for_parent
    (anchor := tmp_path / "anchor").write_text(for_parent)
    legacy_file = tmp_path / "example.zone.signed"
    assert (
        json.loads(commands.rootward("verify", legacy_file, "--anchor", anchor, "--json").stdout)["dialect"] == dialect
    )
    assert dialect == "rfc2065" or commands.rootward("ds", legacy_file).stdout == for_parent
    commands.rootward("verify", legacy_file, "--algorithm-policy", "current", expect=1)
    assert (
        "private-key-missing"
        in commands.rootward("sign", legacy_file, "--dialect", dialect, "-K", tmp_path, expect=1).stderr
    )
    stderr = commands.rootward("sign", legacy_file, "--output", new := tmp_path / "new").stderr
    assert "Dropped: " in stderr and "Kept: 1 KEY" in stderr and "ECDSAP256SHA256" in stderr
    assert [row[0] for kind in ("SIG", "NXT", "KEY") for row in records(new.read_text(), kind)] == ["host.example."]
    assert "as rfc" not in commands.rootward("verify", new).stdout
    assert "modern signing" in commands.rootward("sign", file, "--dialect", dialect, "-f", new, expect=1).stderr


def test_the_commands_make_a_signatory_and_sign_with_it(tmp_path):
    flags = "--dialect", "rfc2065", "-K", tmp_path / "keys"
    keygen = commands.rootward("keygen", "*.dyn.example", "--role", "host", "--signatory", 1, "-a", "DSA", *flags)
    plain(ORIGIN, f"a.dyn A 192.0.2.1\n*.dyn KEY {key_data(rootward.Key.from_file(keygen.stdout.strip()))}").to_file(
        tmp_path / "zone"
    )
    text = commands.rootward("sign", tmp_path / "zone", "-f", "-", *flags).stdout
    assert records(text, "SIG A", "a.dyn.example.")[0][3][7] == "*.dyn.example."
    commands.rootward("keygen", "example", "--bits", 4096, *flags, expect=2)


def test_the_manuals_program_runs(tmp_path):
    (zone,) = manual.blocks(MANUAL_PAGE, "text")
    (program,) = manual.blocks(MANUAL_PAGE, "python")
    (tmp_path / "old.example.zone").write_text(zone)
    assert subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True).stdout == b"secure 0\n"


def test_the_manuals_entry_point_is_in_the_group_that_is_searched():
    (example,) = manual.blocks(MANUAL_PAGE, "toml")
    assert list(tomllib.loads(example)["project"]["entry-points"]) == [ENTRY_POINTS]
