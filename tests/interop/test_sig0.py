"""SIG(0) and `rootward update` beside BIND."""

import socket
import subprocess

import dns.message
import pytest

from rootward import Key, sig0
from support import needs, peers
from support.commands import COMMAND, daemon, rootward
from support.serving import key_block, look_up, over_tcp
from support.sig0 import split
from support.zones import zone_text

CHANGES = """zone example
prereq nxrrset laptop.example TXT
update delete laptop.example A
update add laptop.example 60 A 192.0.2.9
update add laptop.example 60 MX 1 mail.example
update delete old.example CNAME www.example
send
"""


def binds_key(directory, algorithm):
    done = peers.run("dnssec-keygen", "-K", directory, "-T", "KEY", "-n", "HOST", "-a", algorithm, "laptop.example")
    return directory / f"{done.stdout.strip()}.key"


@pytest.mark.parametrize("maker", ["dnssec-keygen", "rootward"])
@pytest.mark.parametrize("algorithm", ["RSASHA256", "ECDSAP256SHA256", "ED25519"])
def test_nsupdate_updates_us_and_the_change_is_served_signed(tmp_path, algorithm, maker):
    ours = ["keygen", "laptop.example", "--role", "host", "--algorithm", algorithm, "--keys", tmp_path]
    key = rootward(*ours).stdout.strip() if maker == "rootward" else binds_key(tmp_path, algorithm)
    (tmp_path / "example.zone").write_text(zone_text())
    with daemon("serve", tmp_path / "example.zone", "--sign", "--update-key", key, "--state", tmp_path) as process:
        peers.run("nsupdate", "-k", key, input=f"server 127.0.0.1 {process.port}\n{CHANGES}")
        response = over_tcp(process.port, dns.message.make_query("laptop.example.", "A", want_dnssec=True))
    assert [rrset.rdtype.name for rrset in response.answer] == ["A", "RRSIG"]


def sent_by(command):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(60)
        with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as client:
            client.stdin.write(f"server 127.0.0.1 {sock.getsockname()[1]}\n{CHANGES}")
            client.stdin.close()
            wire = sock.recv(4096)
            client.kill()
    return wire


@pytest.mark.parametrize("algorithm", ["RSASHA256", "ED25519"])
def test_we_send_the_bytes_that_nsupdate_sends(tmp_path, algorithm):
    """But for the ID and the time. These algorithms give the same signature every time."""
    path = binds_key(tmp_path, algorithm)
    key, theirs, ours = (
        Key.from_file(path),
        sent_by([needs.peer("nsupdate"), "-k", path]),
        sent_by([*COMMAND, "update", "-k", path]),
    )
    sig0.verify(ours, key)
    their_time = int.from_bytes(split(theirs)[1][12:16]) + 300
    assert sig0.sign(theirs[:2] + split(ours)[0][2:], key, now=their_time) == theirs


def test_update_and_transfer_work_with_named_under_tsig(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text())
    (key := tmp_path / "admin.key").write_text(key_block("admin"))
    zone = 'zone "example" { type primary; file "example.zone"; check-mx ignore; check-integrity no;'
    with peers.named(
        tmp_path, key_block("admin") + zone + "allow-update { key admin; }; allow-transfer { key admin; }; };"
    ) as named:
        start = f"server 127.0.0.1 {named.port}\n"
        assert "REFUSED" in rootward("update", input=start + CHANGES, expect=1).stderr
        rootward("update", "--key", key, input=start + CHANGES)
        assert look_up(named.port, "laptop.example.") == ["192.0.2.9"]
        assert (
            "YXDOMAIN"
            in rootward("update", "-k", key, input=start + "prereq nxdomain laptop.example\n\n", expect=1).stderr
        )
        assert (
            "laptop.example.\t60\tIN\tA\t192.0.2.9\n" in rootward("transfer", "example", f"@{named}", "-k", key).stdout
        )
