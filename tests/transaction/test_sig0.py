"""`rootward.sig0`, held to RFC 2931 §3."""

import dataclasses

import dns.message
import dns.rrset
import dns.update
import pytest
from msgspec import structs

from rootward import BogusError, Error, Key, sig0
from support.serving import KEYS
from support.sig0 import by_hand, check_stream, each_bit_flipped, host, split
from support.signing import KEY, NOW, codes

CLIENT, SERVER = host("laptop.example."), host("ns.example.")
QUERY = dns.message.make_query("example.", "AXFR", id=7, use_edns=0)
REQUEST = sig0.sign(QUERY, CLIENT, now=NOW)
ALGORITHMS = [
    "RSASHA1",
    "NSEC3RSASHA1",
    "RSASHA256",
    "RSASHA512",
    "ECDSAP256SHA256",
    "ECDSAP384SHA384",
    "ED25519",
    "ED448",
]


def stream(key=SERVER, query=REQUEST):
    wires = []
    for number in range(3):
        response = dns.message.make_response(QUERY)
        response.answer.append(dns.rrset.from_text("example.", 60, "IN", "A", f"192.0.2.{number}"))
        wires.append(sig0.sign(response, key, query=query, previous=wires[-1] if wires else None, now=NOW))
    return wires


def is_accepted(wires, query=REQUEST):
    try:
        for previous, wire in zip([None, *wires], wires, strict=False):
            sig0.verify(wire, SERVER, query=query, previous=previous, now=NOW)
    except BogusError:
        return False
    return True


def refusal(wire, keys=CLIENT, now=NOW):
    with pytest.raises(BogusError) as raised:
        sig0.verify(wire, keys, now=now)
    return raised.value


def test_a_request_is_the_very_bytes_that_the_formula_gives():
    assert by_hand(QUERY.to_wire(), CLIENT) == REQUEST


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_responses_and_streams_follow_the_formulas_in_every_algorithm(algorithm):
    key = host("ns.example.", algorithm)
    check_stream(REQUEST, wires := stream(key), key)
    assert sig0.verify(wires[0], [CLIENT, key], query=REQUEST, now=NOW) is key


@pytest.mark.parametrize("role", ["host", "user"])
def test_a_post_quantum_key_of_either_role_works_from_its_files(tmp_path, role):
    key = Key.from_file(Key.generate("laptop.example.", 18, role=role).save(tmp_path))
    assert sig0.verify(sig0.sign(QUERY, key), key).dnskey.flags == (512 if role == "host" else 0)


@pytest.mark.parametrize("kind", ["update", "notify", "tkey"])
def test_any_kind_of_message_is_signed_and_verified_as_a_dnspython_message(kind):
    message = dns.update.UpdateMessage("example.") if kind == "update" else dns.message.make_query("example.", "SOA")
    if kind == "update":
        message.delete("www", "MX", "1 mail")
    elif kind == "notify":
        message.set_opcode(4)
    else:
        message = dns.message.make_query("key.", "TKEY", "ANY")
        message.additional.append(dns.rrset.from_text("key.", 0, "ANY", "TKEY", "gss-tsig. 1 2 3 0 AAAA"))
    wire = sig0.sign(message, CLIENT)
    assert sig0.verify(wire if kind == "update" else dns.message.from_wire(wire), CLIENT) is CLIENT


def test_flipping_any_signed_bit_of_a_request_a_response_or_a_stream_is_caught():
    for flipped in each_bit_flipped(REQUEST):
        refusal(flipped)
        assert not is_accepted(stream()[:1], flipped)
    wires = stream()
    for at in (0, 1):
        assert not any(is_accepted([*wires[:at], flipped]) for flipped in each_bit_flipped(wires[at]))


@pytest.mark.parametrize("order", [(0, 2), (1, 2), (0, 0), (0, 1, 1), (0, 2, 1), (1, 0)], ids=str)
def test_a_dropped_repeated_or_reordered_message_is_caught(order):
    wires = stream()
    assert is_accepted(wires) and not is_accepted([wires[at] for at in order])


def test_a_response_to_another_query_or_from_another_stream_is_caught():
    other = stream(query=sig0.sign(QUERY, CLIENT, now=NOW + 1))
    assert not is_accepted(other[:1]) and not is_accepted([stream()[0], other[1]])


@pytest.mark.parametrize("signed_at", [NOW, 2**32 - 1, 2**32 + 5])
def test_the_bracket_is_five_minutes_either_way_in_serial_arithmetic(signed_at):
    wire = sig0.sign(QUERY, CLIENT, now=signed_at)
    assert [sig0.verify(wire, CLIENT, now=signed_at + off) for off in (-300, 300)] == [CLIENT] * 2
    assert "301 seconds ahead" in str(refusal(wire, now=signed_at - 301))
    assert "301 seconds behind" in str(refusal(wire, now=signed_at + 301))


def test_a_long_bracket_is_refused():
    assert "sig0-bracket" in str(refusal(by_hand(QUERY.to_wire(), CLIENT, end=NOW + 3600)))


def test_a_compressed_signer_is_expanded_before_hashing():
    assert sig0.verify(by_hand(QUERY.to_wire(), CLIENT, signer=b"\6laptop\xc0\x0c"), CLIENT, now=NOW) is CLIENT


@pytest.mark.parametrize(
    ("flags", "protocol", "may"),
    [
        (0, 3, True),
        (0x4200, 255, True),
        (0x0201, 3, True),
        (0x8200, 3, False),
        (0xC200, 3, False),
        (0x0300, 3, False),
        (512, 2, False),
    ],
)
def test_a_keys_flags_and_protocol_decide_whether_it_authenticates(flags, protocol, may):
    key = dataclasses.replace(CLIENT, dnskey=structs.replace(CLIENT.dnskey, flags=flags, protocol=protocol))
    wire = by_hand(QUERY.to_wire(), key)
    assert sig0.verify(wire, key, now=NOW) is key if may else "may not use" in str(refusal(wire, key))


def test_only_two_keys_with_one_tag_are_tried():
    public = CLIENT.dnskey.public_key
    twins = [
        dataclasses.replace(CLIENT, dnskey=structs.replace(CLIENT.dnskey, public_key=public[at:] + public[:at]))
        for at in (2, 4)
    ]
    assert sig0.verify(REQUEST, [twins[0], CLIENT], now=NOW) is CLIENT
    assert "sig0-checks" in str(refusal(REQUEST, [*twins, CLIENT]))


def test_a_message_needs_one_sig0_and_no_tsig():
    with_tsig = dns.message.make_query("example.", "A")
    with_tsig.use_tsig(KEYS["admin"])
    assert codes(refusal(split(REQUEST)[0])) == {"message-unsigned"}
    for signed in (REQUEST, with_tsig.to_wire()):
        assert codes(refusal(by_hand(signed, CLIENT))) == {"message-malformed"}
        with pytest.raises(ValueError, match="already"):
            sig0.sign(signed, CLIENT)


def test_a_zones_key_signs_no_message():
    with pytest.raises(Error, match="zone's key"):
        sig0.sign(QUERY, KEY)


@pytest.mark.parametrize("rclass", [0, 1, 254, 255])
def test_a_sig0_that_is_cut_short_anywhere_is_refused(rclass):
    at = len(QUERY.to_wire())
    data = REQUEST[at + 11 :]
    for size in range(len(data)):
        wire = REQUEST[: at + 3] + rclass.to_bytes(2) + bytes(4) + size.to_bytes(2) + data[:size]
        with pytest.raises(BogusError):
            sig0.verify(wire, CLIENT, now=NOW)


@pytest.mark.parametrize("signed_as", [b"\6laptop\7example\0", b"\6LapTop\7Example\0"], ids=["canonical", "as sent"])
def test_a_signers_name_in_upper_case_is_signed_in_canonical_form_or_as_sent(signed_as):
    wire = by_hand(QUERY.to_wire(), CLIENT, signer=b"\6LapTop\7Example\0", signed_as=signed_as)
    assert sig0.verify(wire, CLIENT, now=NOW) is CLIENT


def test_the_owner_class_and_ttl_of_a_sig0_mean_nothing():
    at = len(QUERY.to_wire())
    wire = REQUEST[:at] + b"\1x\0" + b"\0\x18" + b"\0\1" + b"\0\0\1\0" + REQUEST[at + 9 :]
    assert sig0.verify(wire, CLIENT, now=NOW) is CLIENT


def test_a_key_counts_only_at_the_name_of_the_signer():
    elsewhere = dataclasses.replace(CLIENT, owner=SERVER.owner)
    assert codes(refusal(by_hand(QUERY.to_wire(), elsewhere))) == {"message-key-unknown"}


def test_a_message_with_a_record_after_its_sig0_is_malformed():
    followed = REQUEST[:11] + bytes([REQUEST[11] + 1]) + REQUEST[12:] + b"\0\0\1\0\1\0\0\0\0\0\4abcd"
    assert "not the last record" in str(refusal(followed))
