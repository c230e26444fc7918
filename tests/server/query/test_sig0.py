"""SIG(0) in the servers and the clients."""

import asyncio
import contextlib
import os
import re
import subprocess
import sysconfig

import dns.flags
import dns.message
import dns.rrset
import pytest

from rootward import limits, sig0
from rootward.daemon.crypto_quota import CryptoQuota
from rootward.daemon.host_key import sealed
from rootward.transaction.sig0 import Responder
from rootward.wire import prebuilt, respond
from support import manual
from support.commands import daemon, rootward
from support.serving import GRANT, look_up, update, write_config
from support.sig0 import by_hand, check_stream, each_bit_flipped, host, key_data
from support.signing import NOW
from support.tree import tree
from support.zones import AWKWARD, zone_text

LAPTOP, SERVER, STRANGER = host("laptop.example."), host("ns.example."), host("stranger.example.")
BODY = f"laptop KEY {key_data(LAPTOP)}\nwww A 192.0.2.80\n" + "".join(f"host{n} TXT {n:0200}\n" for n in range(200))
OWN_NAME = "[[zone.grant]]\nown-name = true\n"
ADD = "add laptop 60 A 192.0.2.9"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("keys")
    return {key: key.save(directory) for key in (LAPTOP, SERVER, STRANGER)}


def signed(*lines, key=LAPTOP, now=NOW):
    return sig0.sign(update(*lines, key=None), key, now=now)


def rcode(server, wire, **options):
    return [dns.rcode.to_text(reply[3] & 0xF) for reply in server.exchange(wire, **options) if reply]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (ADD, "NOERROR"),
        ("delete laptop", "NOERROR"),
        ("delete www", "REFUSED"),
        ("add a.laptop 60 TXT x", "REFUSED"),
        ("add laptop 60 NS ns", "REFUSED"),
    ],
)
def test_a_key_in_the_zone_may_change_its_own_name(rig, line, expected):
    server = rig(BODY, f"sign = true\n{OWN_NAME}")
    assert (rcode(server, signed(line)), server.zone().serial) == ([expected], 1 + (expected == "NOERROR"))


def test_a_client_rolls_its_own_key_and_a_retransmission_still_gets_its_answer(rig):
    server, new = rig(BODY, OWN_NAME), host("laptop.example.", "ECDSAP256SHA256")
    roll = signed(f"replace laptop 60 KEY {key_data(new)}")
    assert [rcode(server, wire)[0] for wire in (roll, roll, signed(ADD), signed(ADD, key=new))] == [
        "NOERROR",
        "NOERROR",
        "REFUSED",
        "NOERROR",
    ]


@pytest.mark.parametrize(
    ("wire", "expected", "words"),
    [
        (signed(ADD, key=STRANGER), "REFUSED", "unknown key: stranger.example."),
        (signed(ADD, now=NOW - 1000), "NOTAUTH", "clock skew: the clock of laptop.example. is 1,000 seconds behind"),
        (signed(ADD)[:-3] + b"bad", "NOTAUTH", "bad signature"),
        (signed("delete www"), "REFUSED", "no grant covers www.example."),
        (signed(ADD, key=SERVER), "REFUSED", "no grant in this zone"),
    ],
    ids=["unknown", "skew", "signature", "name", "zone"],
)
def test_the_log_says_why_a_request_was_refused(rig, caplog, wire, expected, words):
    server = rig(
        BODY + f"ns KEY {key_data(SERVER)}", '[[zone.grant]]\nsigner = "laptop.example"\nnames = ["laptop.example"]'
    )
    assert (rcode(server, wire), server.zone().serial) == ([expected], 1)
    assert words in caplog.text


@pytest.mark.parametrize("where", ["*.wild", "www.cut", "admin-twin", "file-twin"])
def test_a_key_in_the_zone_cannot_speak_for_a_wildcard_a_child_or_a_configured_key(rig, files, tmp_path, where):
    name = {"*.wild": "x.wild", "www.cut": "www.cut", "admin-twin": "admin", "file-twin": "laptop"}[where]
    impostor, tsig = host(f"{name}.example.", number=1), tmp_path / "twin.key"
    tsig.write_text('key admin.example { algorithm hmac-sha256; secret "AAAA"; };')
    body = f"cut NS ns\n{'*.wild' if 'wild' in name else name} KEY {key_data(impostor)}"
    server = rig(body, OWN_NAME, f'update-keys = ["{tsig}", "{files[LAPTOP]}"]')
    assert rcode(server, signed(f"add {name} 60 TXT x", key=impostor)) == ["REFUSED"]


def test_flipping_any_signed_bit_of_an_update_changes_nothing(rig):
    server = rig(BODY, OWN_NAME)
    for number, flipped in enumerate(each_bit_flipped(signed(ADD))):
        server.now = NOW + number // 40
        assert "NOERROR" not in rcode(server, flipped) or flipped[2] & 0x78 != 0x28
    assert server.zone().serial == 1


def test_a_captured_update_takes_effect_once_even_with_its_signature_varied(rig):
    key = host("laptop.example.", "ECDSAP256SHA256")
    server, plain = rig(f"laptop KEY {key_data(key)}", OWN_NAME), update("absent laptop A", ADD, key=None).to_wire()
    wire, varied = by_hand(plain, key), by_hand(plain, key)
    first = server.exchange(wire)
    assert rcode(server, signed("delete laptop A", key=key)) == ["NOERROR"]
    server.configure(OWN_NAME)
    server.now += 300
    assert server.exchange(wire) == server.exchange(varied) == first
    server.now += 1
    assert (rcode(server, wire), server.data("laptop")) == (["NOTAUTH"], [])


def test_a_sig0_is_the_only_signature_and_the_last_record(rig):
    server, wire = rig(BODY, OWN_NAME + GRANT), signed(ADD)
    followed = wire[:11] + b"\2" + wire[12:] + b"\0\0\1\0\1\0\0\0\0\0\4abcd"
    assert [
        rcode(server, bad) for bad in (by_hand(wire, LAPTOP), by_hand(update(ADD).to_wire(), LAPTOP), followed)
    ] == [["FORMERR"]] * 3


def test_a_sig0_that_nothing_requires_is_ignored(rig):
    server = rig(BODY, 'allow-transfer = ["127.0.0.1"]')
    for rdtype in ("SOA", "AXFR"):
        assert set(
            rcode(server, by_hand(dns.message.make_query("example.", rdtype).to_wire(), STRANGER, end=NOW - 99))
        ) == {"NOERROR"}


def test_responses_are_signed_for_signed_requests_and_listed_clients_only(rig, files):
    server = rig(BODY, GRANT, f'host-key = "{files[SERVER]}"\nsign-responses-to = ["192.0.2.0/24"]')
    plain = dns.message.make_query("www.example.", "A").to_wire()
    for wire, address in (
        (plain, "127.0.0.1"),
        (plain, "192.0.2.7"),
        (by_hand(plain, STRANGER), "127.0.0.1"),
        (signed(ADD), "::1"),
    ):
        responses = server.exchange(wire, address, tcp=False)
        if (wire, address) == (plain, "127.0.0.1"):
            assert not dns.message.from_wire(responses[0]).additional
        else:
            check_stream(wire, responses, SERVER)
    assert not dns.message.from_wire(server.exchange(plain, "127.0.0.1", tcp=True)[0]).additional
    assert server.send(update(ADD), address="192.0.2.7").had_tsig


def test_a_response_with_no_room_for_its_signature_is_the_question_and_the_signature(rig, files):
    server = rig("big TXT " + "x" * 430, "", f'host-key = "{files[SERVER]}"')
    query = by_hand(dns.message.make_query("big.example.", "TXT").to_wire(), LAPTOP)
    check_stream(query, wires := server.exchange(query, tcp=False), SERVER)
    response = dns.message.from_wire(wires[0])
    assert (response.rcode(), bool(response.flags & dns.flags.TC), list(map(len, response.sections))) == (
        0,
        True,
        [1, 0, 0, 1],
    )
    assert dns.message.from_wire(server.exchange(query)[0]).answer


def test_an_error_with_no_room_for_its_signature_has_the_code_noerror(rig, files):
    server = rig("", "sign = true", f'host-key = "{files[SERVER]}"')
    query = dns.message.make_query(f"{'x' * 60}." * 3 + "zz.example.", "A", want_dnssec=True, payload=512)
    wire = by_hand(query.to_wire(), LAPTOP)
    assert rcode(server, wire) == ["NXDOMAIN"]
    check_stream(wire, wires := server.exchange(wire, tcp=False), SERVER)
    response = dns.message.from_wire(wires[0])
    assert response.flags & dns.flags.TC
    assert (response.rcode(), response.authority) == (0, [])


def test_an_error_that_was_composed_without_room_for_its_signature_gets_noerror_too():
    """The recursor composes a response before it knows of the signature."""
    query = dns.message.make_query("nope.example.", "A")
    response = dns.message.make_response(query)
    response.set_rcode(dns.rcode.NXDOMAIN)
    response.authority.append(dns.rrset.from_text("example.", 60, "IN", "TXT", f"{'x' * 220} {'x' * 220}"))
    seal = Responder(SERVER, query.to_wire(), lambda: NOW)
    wire = asyncio.run(sealed(response.to_wire(), respond.read(query.to_wire()), False, seal, CryptoQuota(lambda: NOW)))
    check_stream(query.to_wire(), [wire], SERVER)
    truncated = dns.message.from_wire(wire)
    assert (truncated.rcode(), truncated.authority) == (dns.rcode.NOERROR, [])


def test_a_transfer_is_granted_to_a_signer_and_each_message_is_chained(rig, files):
    server = rig(BODY, 'transfer-signers = ["laptop.example"]', f'host-key = "{files[SERVER]}"')
    plain = dns.message.make_query("example.", "AXFR").to_wire()
    assert [rcode(server, wire) for wire in (plain, by_hand(plain, STRANGER))] == [["REFUSED"]] * 2
    check_stream(query := by_hand(plain, LAPTOP), responses := server.exchange(query), SERVER)
    assert len(responses) > 2


def test_public_key_work_has_a_quota_by_source_and_in_all_but_good_requests_are_free(rig):
    server, wrong = rig(BODY, OWN_NAME), signed(ADD)[:-3] + b"bad"

    def checked(address, count):
        return sum(not server.exchange(wrong, address, False)[0][2] & 2 for _ in range(count))

    assert all(rcode(server, signed(f"add laptop 60 TXT x{n}"), tcp=False) == ["NOERROR"] for n in range(60))
    assert checked("192.0.2.1", 60) == limits.SIG0_PER_SOURCE.value
    assert (
        sum(checked(f"10.0.{number}.1", 10) for number in range(30))
        == limits.SIG0_IN_ALL.value - limits.SIG0_PER_SOURCE.value
    )
    assert (server.data("www"), rcode(server, signed(ADD), address="192.0.2.1")) == (["192.0.2.80"], ["NOERROR"])


def test_only_so_many_requests_wait_for_public_key_work(rig):
    (request := update(ADD, key=None)).use_edns(0)
    server, wrong = rig(BODY, OWN_NAME), by_hand(request.to_wire(), LAPTOP)
    replies = [server.worker.handle(wrong, "192.0.2.1", True) for _ in range(limits.SIG0_PENDING.value + 1)]
    assert b"sig0-pending" in replies.pop()
    for waiting in replies:
        waiting.close()


@contextlib.contextmanager
def serving(directory, files, *flags):
    (directory / "example.zone").write_text(zone_text(BODY + AWKWARD))
    keys = ["--update-key", files[LAPTOP], "--allow-transfer", "127.0.0.1", "--state", directory / "state"]
    with daemon("serve", directory / "example.zone", "--sign", *keys, *flags) as process:
        (directory / "anchor").write_text(re.search(r"registrar: (.*)", process.log)[1])
        yield process


def clients(process, directory):
    """Each client's arguments, and its input."""
    at, script = f"@{process.endpoints[0]}", f"server 127.0.0.1 {process.port}\nadd new.example 60 A 192.0.2.9\nsend\n"
    return [
        (["update"], script),
        (["transfer", "example", at], ""),
        (["lookup", "host1.example", "TXT", at, "--anchor", directory / "anchor"], ""),
    ]


def test_the_clients_accept_only_what_the_server_key_signed(tmp_path, files):
    with serving(tmp_path, files, "--host-key", files[SERVER]) as process:
        for arguments, text in clients(process, tmp_path):
            rootward(*arguments, "--key", files[LAPTOP], "--server-key", files[SERVER], input=text)
            done = rootward(*arguments, "--key", files[LAPTOP], "--server-key", files[STRANGER], input=text, expect=1)
            assert "unknown key: ns.example." in done.stdout + done.stderr and "host1.example.\t" not in done.stdout
            done = rootward(*arguments, "--server-key", files[SERVER], input=text, expect=1)
            assert "the response is not signed" in done.stdout + done.stderr
        assert look_up(process.port, "new.example.") == ["192.0.2.9"]


def test_a_post_quantum_host_key_works_by_way_of_tcp(tmp_path, files):
    path = rootward("keygen", "ns.example", "--role", "host", "--algorithm", "18", "--keys", tmp_path).stdout.strip()
    with serving(tmp_path, files, "--host-key", path) as process:
        for arguments, text in clients(process, tmp_path):
            rootward(*arguments, "--key", files[LAPTOP], "--server-key", path, input=text)
        assert look_up(process.port, "new.example.") == ["192.0.2.9"]


def test_a_secondary_signs_its_requests_and_insists_on_its_primarys_key(tmp_path, files):
    (tmp_path / "example.zone").write_text(zone_text(BODY))
    text = f'host-key = "{files[SERVER]}"\nsig0-keys = ["{files[LAPTOP]}"]\n'
    text += '[[zone]]\nfile = "example.zone"\ntransfer-keys = ["laptop.example"]'
    with daemon("serve", "--config", write_config(tmp_path, text)) as primary:
        for key, words in ((STRANGER, "unknown key"), (SERVER, "took serial 1")):
            text = f'[[zone]]\nname = "example"\nprimaries = ["{primary.endpoints[0]}"]\n'
            text += f'primary-sig0-key = "{files[LAPTOP]}"\nprimary-host-key = "{files[key]}"'
            with daemon("serve", "--config", write_config(tmp_path / "secondary", text)) as secondary:
                secondary.said(words)
                assert bool(look_up(secondary.port, "www.example.")) == (key is SERVER)


def test_a_key_is_looked_up_only_securely_and_the_recursor_signs_its_responses(tmp_path, files):
    keys = {zone: host(f"client.{zone}.test.") for zone in ("secure", "unsigned", "expired")}
    with tree(tmp_path, extra="".join(f"client KEY {key_data(key)}\n" for key in keys.values())) as served:
        (tmp_path / "example.zone").write_text(zone_text())
        text = f'[key-lookup]\nanchors = ["root.ds"]\nroot-hints = "root.hints"\nupstream-port = {served.port}\n'
        text += '[[zone]]\nfile = "example.zone"\n' + "".join(
            f'[[zone.grant]]\nsigner = "client.{zone}.test"\n' for zone in keys
        )
        with daemon("serve", "--config", write_config(tmp_path, text)) as process:
            for zone, key in keys.items():
                script = f"server 127.0.0.1 {process.port}\nzone example\nadd {zone}.example 60 TXT x\nsend"
                rootward("update", "--key", key.save(tmp_path), input=script, expect=int(zone != "secure"))
            process.said("look-up that is insecure")
            process.said("look-up that is bogus")
        with daemon("recursor", *served.flags, "--host-key", files[SERVER]) as recursor:
            arguments = [
                "lookup",
                "www.secure.test",
                f"@{recursor.endpoints[0]}",
                *served.flags[:2],
                "--server-key",
                files[SERVER],
            ]
            assert "secure" in rootward(*arguments, "--key", files[LAPTOP]).stdout
            assert "not signed" in rootward(*arguments, expect=1).stdout


def test_the_manual_takes_a_laptop_from_no_key_to_its_own_address(tmp_path):
    """Its commands are run as they stand, but for the server's port. Unlike in a transcript, the address must match."""
    page = "docs/serving/sig0.md"
    zone, script = manual.blocks(page, "text")
    (tmp_path / "example.com.zone").write_text(zone)
    (tmp_path / "serve.toml").write_text(manual.blocks(page, "toml")[0])
    commands = re.findall(r"(?m)^\$ (.*)", "".join(manual.blocks(page, "console")))
    preparation = commands[: commands.index("rootward serve --config serve.toml &")]
    (sending,) = [command for command in commands if command.startswith("rootward update")]
    environment = os.environ | {"PATH": f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"}

    def run(command):
        subprocess.run(
            ["sh", "-ec", command], cwd=tmp_path, env=environment, check=True, capture_output=True, timeout=120
        )

    run("; ".join(preparation))
    with daemon("serve", "--config", tmp_path / "serve.toml") as process:
        (tmp_path / "address.txt").write_text(script.replace("5300", str(process.port)))
        run(sending)
        assert look_up(process.port, "laptop.example.com.") == ["203.0.113.7"]


def test_the_quick_refusal_of_a_flood_is_the_plain_one():
    wire = signed(ADD)
    assert prebuilt.seems_to_have_sig0(wire, only_updates=True)
    assert not prebuilt.seems_to_have_sig0(update(ADD).to_wire(), only_updates=False)
    assert prebuilt.only_the_question(wire) == respond.only_the_question(respond.read(wire, takes_updates=True))
    assert prebuilt.only_the_question(wire[:23]) is None
