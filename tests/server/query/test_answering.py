"""The worker's hot paths, cookies, rate limiting, and transfers out."""

import dns.edns
import dns.flags
import dns.message
import dns.rrset
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rootward import Authority, limits
from rootward.authoritative.cookies import CookieReply, Cookies
from rootward.wire import message, prebuilt
from support.serving import GRANT, KEYS, Rig, code
from support.signing import DENIALS
from support.zones import AWKWARD

LABELS = st.sampled_from(
    [
        "www",
        "Nope",
        "zz",
        "*",
        "wild",
        "terminal",
        "non",
        "secure",
        "moved",
        "only",
        "unsigned-below",
        "alias",
        "x" * 63,
    ]
)
FAR = "198.51.100.7"


@pytest.fixture(scope="module", params=["unsigned", *DENIALS])
def both(request, tmp_path_factory):
    rules = "" if request.param == "unsigned" else f'sign = true\ndenial = "{request.param}"'
    with Rig(tmp_path_factory.mktemp("both"), AWKWARD, rules) as server:
        yield server, Authority([server.zone()])


def query(name="www.example.", rdtype="A", cookie=None, **options):
    extra = {"options": [dns.edns.GenericOption(10, cookie)]} if cookie is not None else {}
    return dns.message.make_query(name, rdtype, **{"use_edns": 0} | extra | options)


def meaning(wire):
    parsed = message.parse(wire)
    sections = [set(message.group(part)) for part in (parsed.answer, parsed.authority, parsed.additional)]
    return (
        parsed.id,
        parsed.flags,
        parsed.questions,
        parsed.dnssec_ok,
        parsed.edns is None,
        str([sorted(map(str, part)) for part in sections]).lower(),
    )


@settings(max_examples=300)
@given(
    labels=st.lists(LABELS, max_size=3),
    apex=st.sampled_from(["example.", "example.", "EXample.", "other."]),
    rdtype=st.sampled_from(["A", "DS", "MX", "ANY"]),
    edns=st.sampled_from(
        [
            {"use_edns": False},
            {"payload": 1232},
            {"payload": 1232, "want_dnssec": True},
            {"payload": 1232, "want_dnssec": True, "cookie": b"12345678"},
        ]
    ),
    flags=st.sampled_from([0, dns.flags.RD | dns.flags.CD | dns.flags.AD]),
)
def test_the_hot_paths_say_what_the_plain_one_does(both, labels, apex, rdtype, edns, flags):
    server, plain = both
    wire = query(".".join([*labels, apex]), rdtype, flags=flags, **edns).to_wire()
    for _ in range(2):
        assert meaning(server.exchange(wire, tcp=False)[0]) == meaning(plain.handle(wire))


@settings(max_examples=500)
@given(at=st.integers(0, 51), byte=st.integers(0, 255), cut=st.integers(0, 60))
def test_whatever_is_read_quickly_is_read_as_the_parser_reads_it(at, byte, cut):
    wire = bytearray(query(cookie=b"12345678", want_dnssec=True).to_wire())
    wire[at] = byte
    if quick := prebuilt.read_plain(bytes(wire[: cut if cut < 52 and cut % 4 == 0 else None])):
        parsed = message.parse(quick.wire)
        assert parsed.questions == [message.Question(parsed.questions[0].name, quick.rtype)]
        assert (parsed.questions[0].name.lower(), parsed.dnssec_ok) == (quick.name, quick.dnssec_ok)
        assert parsed.edns.options == ((10, quick.cookie),)


def test_a_change_is_served_at_once(rig):
    server = rig()
    assert server.data("new") == server.data("new") == []
    server.update("add new 60 A 192.0.2.9")
    assert server.data("new") == ["192.0.2.9"]
    server.update("replace new 60 A 192.0.2.10")
    assert server.data("new") == ["192.0.2.10"]


def test_any_gets_one_rrset_over_udp(rig):
    server = rig(AWKWARD)
    assert [len(server.send(query("example.", "ANY"), tcp=tcp).answer) for tcp in (False, True)] == [1, 3]


def test_an_unknown_edns_version_is_badvers_and_an_unknown_option_is_ignored(rig):
    server = rig(AWKWARD)
    assert code(response := server.send(query(use_edns=1), tcp=False)) == "BADVERS" and response.edns == 0
    response = server.send(query(options=[dns.edns.GenericOption(65001, b"x")]), tcp=False)
    assert (code(response), response.options) == ("NOERROR", ())


@pytest.mark.parametrize(
    ("option", "address", "now", "expected", "is_valid"),
    [
        ("2464c4abcf10c957", "198.51.100.100", 1559731985, "2464c4abcf10c957010000005cf79f111f8130c3eee29480", False),
        (
            "2464c4abcf10c957010000005cf79f111f8130c3eee29480",
            "198.51.100.100",
            1559734385,
            "2464c4abcf10c957010000005cf7a871d4a564a1442aca77",
            True,
        ),
        (
            "fc93fc62807ddb8601abcdef5cf78f71a314227b6679ebf5",
            "203.0.113.203",
            1559734700,
            "fc93fc62807ddb86010000005cf7a9acf73a7810aca2381e",
            False,
        ),
    ],
)
def test_cookies_are_those_of_rfc_9018(option, address, now, expected, is_valid):
    cookies = Cookies(bytes.fromhex("e5e973e5a6b2a43f48e7dc849e37bfcf"))
    assert cookies.respond(bytes.fromhex(option), address, now) == CookieReply(bytes.fromhex(expected), is_valid)


@pytest.mark.parametrize("size", [0, 7, 9, 15, 41])
def test_a_cookie_of_a_wrong_length_is_formerr(rig, size):
    server = rig()
    assert server.exchange(query(cookie=bytes(size)).to_wire(), tcp=False)[0][3] & 0xF == 1


@pytest.mark.parametrize(
    "pattern", ["www.example.", "nope{}.example.", "{}.wild.example.", "{}.secure.example.", "{}.other."]
)
def test_like_responses_to_one_network_are_limited_and_every_other_one_is_truncated(rig, pattern):
    server = rig(AWKWARD, top="rate-limit = 5")

    def kinds(address, count=25, **options):
        responses = [
            server.send(query(pattern.format(n)), address=address, **{"tcp": False} | options) for n in range(count)
        ]
        return [sum(r is None for r in responses), sum(bool(r and r.flags & dns.flags.TC) for r in responses)]

    assert kinds(FAR) == [10, 10]
    assert kinds("198.51.100.8", 2) == [1, 1]
    assert kinds("198.51.101.7", 5) == kinds(FAR, tcp=True) == kinds("127.0.0.1") == [0, 0]
    server.now += 1
    assert kinds(FAR, 5) == [0, 0]


def test_a_client_gets_past_the_limit_with_the_cookie_that_it_is_given(rig):
    server = rig(AWKWARD, top="rate-limit = 1")
    responses = [server.send(query(cookie=b"12345678"), address=FAR, tcp=False) for _ in range(3)]
    assert [response and code(response) for response in responses] == ["NOERROR", None, "BADCOOKIE"]
    proven = query(cookie=responses[2].options[0].to_wire())
    assert [code(server.send(proven, address=FAR, tcp=False)) for _ in range(9)] == ["NOERROR"] * 9
    assert server.send(proven, address="198.51.100.8", tcp=False) is None


@pytest.mark.parametrize(
    ("rules", "allowed"),
    [
        ('allow-transfer = ["198.51.100.0/24"]', {(FAR, None), (FAR, "xfr"), (FAR, "acme")}),
        ('transfer-keys = ["xfr"]', {(FAR, "xfr"), ("::1", "xfr")}),
        ('allow-transfer = ["198.51.100.0/24"]\ntransfer-keys = ["xfr"]', {(FAR, "xfr")}),
    ],
    ids=["network", "key", "both"],
)
def test_a_transfer_needs_all_that_is_listed(rig, rules, allowed):
    server = rig("", rules)
    for address, key in [(address, key) for address in (FAR, "::1") for key in (None, "xfr", "acme")]:
        request = query("example.", "AXFR")
        request.use_tsig(KEYS[key]) if key else None
        assert bool(server.send(request, address=address).answer) == ((address, key) in allowed)


def soas_in_ixfr(server, serial, tcp=True):
    request = query("example.", "IXFR")
    request.authority.append(dns.rrset.from_text("example.", 0, "IN", "SOA", f". . {serial} 0 0 0 0"))
    records = [record for wire in server.exchange(request.to_wire(), tcp=tcp) for record in message.parse(wire).answer]
    return [int.from_bytes(record.rdata[-20:-16]) for record in records if record.rtype == 6]


def test_ixfr_gives_the_changes_nothing_or_the_whole_zone(rig):
    server = rig("", f'allow-transfer = ["127.0.0.1"]\n{GRANT}')
    for number in range(2):
        server.update(f"add new{number} 60 A 192.0.2.9")
    assert [soas_in_ixfr(server, serial) for serial in (1, 2, 3, 9, 0)] == [
        [3, 1, 2, 2, 3, 3],
        [3, 2, 3, 3],
        [3],
        [3],
        [3, 3],
    ]
    assert soas_in_ixfr(server, 1, tcp=False) == [3]


def test_the_journal_forgets_its_oldest_changes(rig):
    server = rig("", f'allow-transfer = ["127.0.0.1"]\nsuit-secondaries = false\n{GRANT}')
    for number in range(14):
        server.update("delete big", *(f"add big 60 TXT {number}-{n:0240}" for n in range(200)))
    assert (soas_in_ixfr(server, 1), len(soas_in_ixfr(server, 10))) == ([15, 15], 12)


def test_a_transfer_is_of_one_version_and_only_so_many_run_at_once(rig):
    server = rig("".join(f"host{n} TXT {n:0200}\n" for n in range(300)), f'allow-transfer = ["127.0.0.1"]\n{GRANT}')
    streams = [
        server.worker.handle(query("example.", "AXFR").to_wire(), "127.0.0.1", True)
        for _ in range(limits.TRANSFERS_OUT.value + 1)
    ]
    assert [next(stream)[3] for stream in streams] == [0] * limits.TRANSFERS_OUT.value + [2]
    server.update("delete host99")
    assert all(b"host99" in b"".join(stream) for stream in streams[:-1])
