"""A signed transfer request is good only from the address that first sent it, and only once by TCP."""

import dataclasses
import socket
from unittest import mock

import dns.message
import dns.rcode
import dns.rrset
import pytest

from rootward import limits
from rootward.server.query.replays import FILE_NAME, Claim, SeenRequests
from support.commands import daemon
from support.serving import KEYS, write_config
from support.sig0 import by_hand, host, key_data
from support.signing import NOW
from support.zones import zone_text

BACKUP = host("backup.example.", "ECDSAP256SHA256")
BODY = f"backup KEY {key_data(BACKUP)}"
GRANTS = 'transfer-keys = ["xfr"]\ntransfer-signers = ["backup.example"]\n'
CLIENT, OTHER = "192.0.2.1", "192.0.2.2"
either_signature = pytest.mark.parametrize("kind", ["TSIG", "SIG(0)"])


def request(kind, rdtype="AXFR", ident=1, name="example."):
    query = dns.message.make_query(name, rdtype, id=ident)
    if rdtype == "IXFR":
        query.authority.append(dns.rrset.from_text("example.", 0, "IN", "SOA", ". . 0 0 0 0 0"))
    if kind == "SIG(0)":
        return by_hand(query.to_wire(), BACKUP)
    query.use_tsig(KEYS["xfr"])
    with mock.patch("time.time", lambda: NOW):
        return query.to_wire()


def rcode(server, wire, address, tcp=True):
    return dns.rcode.to_text(server.exchange(wire, address, tcp)[0][3] & 0xF)


@either_signature
@pytest.mark.parametrize("rdtype", ["AXFR", "IXFR"])
def test_a_request_that_came_by_tcp_is_good_for_nobody_again(rig, caplog, kind, rdtype):
    server = rig(BODY, GRANTS)
    wire = request(kind, rdtype)
    assert rcode(server, wire, CLIENT) == "NOERROR"
    server.now += 300
    assert rcode(server, wire, OTHER) == "REFUSED"
    assert "it is a replay: the same signed request came from another address" in caplog.text
    assert [rcode(server, wire, CLIENT, tcp) for tcp in (True, False)] == ["REFUSED"] * 2
    assert "it is a replay: the same signed request has come by TCP before" in caplog.text
    assert rcode(server, request(kind, rdtype, ident=2), OTHER) == "NOERROR"


@either_signature
def test_a_request_that_came_by_udp_is_good_by_tcp_for_its_sender_only(rig, kind):
    server = rig(BODY, GRANTS)
    wire = request(kind, "IXFR")
    assert [rcode(server, wire, CLIENT, tcp=False) for _ in range(3)] == ["NOERROR"] * 3
    assert rcode(server, wire, OTHER, tcp=False) == "REFUSED"
    assert [rcode(server, wire, address) for address in (OTHER, CLIENT, CLIENT)] == ["REFUSED", "NOERROR", "REFUSED"]


@either_signature
def test_a_signed_query_in_a_catalog_is_replayed_no_more_than_a_transfer_request(rig, kind):
    server = rig(BODY, f'[[zone]]\nname = "catalog"\ncatalog = "produce"\n{GRANTS}')
    server._runner.run(server.manager._follow_catalogs())
    wire = request(kind, "TXT", name="version.catalog.")
    assert [rcode(server, wire, CLIENT, tcp=False) for _ in range(2)] == ["NOERROR"] * 2
    assert [rcode(server, wire, OTHER, tcp) for tcp in (False, True)] == ["REFUSED"] * 2
    assert [rcode(server, wire, CLIENT, tcp) for tcp in (True, True, False)] == ["NOERROR", "REFUSED", "REFUSED"]


@either_signature
def test_a_key_that_the_zone_does_not_ask_for_binds_no_request(rig, kind):
    server = rig(BODY, 'allow-transfer = ["192.0.2.0/24"]')
    wire = request(kind)
    assert [rcode(server, wire, address) for address in (CLIENT, OTHER)] == ["NOERROR"] * 2


def test_a_tsig_request_that_was_refused_is_no_use_from_an_address_that_is_allowed(rig):
    server = rig(BODY, GRANTS + f'allow-transfer = ["{OTHER}"]')
    assert [rcode(server, request("TSIG"), address) for address in (CLIENT, OTHER)] == ["REFUSED"] * 2


def test_changing_what_is_not_signed_does_not_make_a_request_new(rig, caplog):
    server = rig(BODY, GRANTS)
    tsig = request("TSIG")
    sig0 = request("SIG(0)")
    assert [rcode(server, wire, CLIENT) for wire in (tsig, sig0)] == ["NOERROR"] * 2
    another_id = b"\7\7" + tsig[2:]
    another_signature = request("SIG(0)")
    for varied in (another_id, tsig.replace(b"xfr", b"XFR"), another_signature, sig0.replace(b"backup", b"BACKUP")):
        assert [rcode(server, varied, address) for address in (OTHER, CLIENT)] == ["REFUSED"] * 2
    assert caplog.text.count("it is a replay") == 8


def test_a_forged_request_does_not_block_the_real_one(rig):
    server = rig(BODY, GRANTS)
    wire = request("SIG(0)")
    assert rcode(server, wire[:-3] + b"bad", OTHER) == "NOTAUTH"
    assert rcode(server, wire, CLIENT) == "NOERROR"


def test_transfers_go_on_with_a_warning_if_requests_cannot_be_noted(rig, caplog):
    server = rig(BODY, GRANTS)
    (server.directory / FILE_NAME).mkdir()
    assert rcode(server, request("TSIG"), CLIENT) == "NOERROR"
    assert "could be replayed" in caplog.text


def test_a_full_table_forgets_no_request_before_it_expires(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SIGNED_REQUESTS", dataclasses.replace(limits.SIGNED_REQUESTS, value=128))
    (tmp_path / FILE_NAME).write_bytes(b"\xff" * 1000)
    seen = SeenRequests(tmp_path)

    def claims(numbers, address, now=NOW):
        identities = [(now + 300).to_bytes(8) + number.to_bytes(2) for number in numbers]
        return {seen.claim(identity, address, now, tcp=False) for identity in identities}

    assert claims(range(128), CLIENT) == {Claim.OWN}
    assert claims([128], CLIENT) == {Claim.NO_ROOM}
    assert claims(range(128), OTHER) == {Claim.REPLAY}
    assert claims(range(128), OTHER, now=NOW + 301) == {Claim.OWN}


def test_every_worker_refuses_a_replay_even_after_a_restart(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text(BODY))
    config = write_config(tmp_path, f'workers = 2\n[[zone]]\nfile = "example.zone"\n{GRANTS}')
    query = dns.message.make_query("example.", "AXFR")
    query.use_tsig(KEYS["xfr"])
    wire = query.to_wire()

    def is_served(process, source):
        with socket.create_connection(("127.0.0.1", process.port), 60, (source, 0)) as connection:
            connection.sendall(len(wire).to_bytes(2) + wire)
            return connection.recv(6, socket.MSG_WAITALL)[5] & 0xF == dns.rcode.NOERROR

    with daemon("serve", "--config", config) as process:
        assert is_served(process, "127.0.0.1")
        assert not any(is_served(process, source) for source in ["127.0.0.1", "127.0.0.2"] * 6)
    with daemon("serve", "--config", config) as process:
        assert not any(is_served(process, source) for source in ("127.0.0.1", "127.0.0.2"))
        query.id ^= 1
        query.use_tsig(KEYS["xfr"])
        wire = query.to_wire()
        assert is_served(process, "127.0.0.1")
