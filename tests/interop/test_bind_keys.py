"""People can arrive with BIND's keys and leave with ours."""

import dataclasses
from datetime import UTC, datetime

import dns.rdatatype
import dns.zone
import pytest

from rootward import Key, Zone, sign_zone, verify_zone
from support import peers
from support.commands import rootward
from support.zones import AWKWARD, zone_text

ALGORITHMS = [5, 7, 8, 10, 13, 14, 15, 16]
EVENTS = {
    "Publish": ["-P"],
    "Activate": ["-A"],
    "SyncPublish": ["-P", "sync"],
    "SyncDelete": ["-D", "sync"],
    "Revoke": ["-R"],
    "Inactive": ["-I"],
    "Delete": ["-D"],
}
MOMENTS = {event: datetime(2031, month, 2, 3, 4, 5, tzinfo=UTC) for month, event in enumerate(EVENTS, 1)}
TIMING = {event: int(moment.timestamp()) for event, moment in MOMENTS.items()}


def dnssec_keygen(directory, *options, algorithm=13):
    stem = peers.run("dnssec-keygen", "-K", directory, "-a", algorithm, "-b", 1024, *options, "example.").stdout.strip()
    return directory / f"{stem}.key"


def tag_of(path):
    return int(path.stem.rpartition("+")[2])


def ds_fields(line):
    fields = line.upper().split()
    return fields[0], fields[fields.index("DS") :]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_we_sign_with_a_key_from_bind(tmp_path, algorithm):
    path = dnssec_keygen(tmp_path, "-f", "KSK", algorithm=algorithm)
    key = Key.from_file(path)
    assert (key.algorithm, key.tag) == (algorithm, tag_of(path))
    sign_zone(Zone.from_text(zone_text()), [key], algorithm_policy="sha1").to_file(tmp_path / "signed")
    assert "Zone fully signed" in peers.run("dnssec-verify", "-z", "-o", "example.", tmp_path / "signed").stdout


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_bind_signs_with_our_keys(tmp_path, key_for, algorithm):
    ksk, zsk = key_for(algorithm, "ksk"), key_for(algorithm, "zsk")
    ksk.save(tmp_path)
    zsk.save(tmp_path)
    (tmp_path / "zone").write_text(zone_text(AWKWARD))
    peers.run("dnssec-signzone", "-S", "-n", 1, "-o", "example.", "zone", cwd=tmp_path)
    report = verify_zone(Zone.from_file(tmp_path / "zone.signed"), anchors=[ksk.ds()])
    assert report.ok, report.findings


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize(("digest", "name"), [(1, "SHA-1"), (2, "SHA-256"), (4, "SHA-384")])
def test_our_ds_is_that_of_dnssec_dsfromkey(tmp_path, key_for, algorithm, digest, name):
    key = key_for(algorithm)
    assert ds_fields(key.ds(digest)) == ds_fields(peers.run("dnssec-dsfromkey", "-a", name, key.save(tmp_path)).stdout)


def test_the_keygen_and_ds_commands_agree_with_dnssec_dsfromkey(tmp_path):
    path = rootward("keygen", "Example.COM", "--keys", tmp_path).stdout.strip()
    assert ds_fields(rootward("ds", path).stdout) == ds_fields(peers.run("dnssec-dsfromkey", "-2", path).stdout)


@pytest.mark.parametrize("has_private_half", [True, False])
def test_we_read_the_timing_that_bind_writes(tmp_path, has_private_half):
    options = [word for event, flags in EVENTS.items() for word in (*flags, f"{MOMENTS[event]:%Y%m%d%H%M%S}")]
    path = dnssec_keygen(tmp_path, "-f", "KSK", "-L", 900, *options)
    if not has_private_half:
        path.with_suffix(".private").unlink()
    key = Key.from_file(path)
    assert {event: key.timing[event] for event in EVENTS} == TIMING
    assert key.ttl == 900


def test_bind_reads_the_timing_that_we_write(tmp_path, key_for):
    timing = TIMING | {"Created": 1_700_000_000}
    path = dataclasses.replace(key_for(), timing=timing).save(tmp_path)
    lines = peers.run("dnssec-settime", "-u", "-p", "all", path).stdout.lower().replace(" ", "").splitlines()
    assert {f"{event.lower()}:{moment}" for event, moment in timing.items()} <= set(lines)


def test_sign_publishes_and_uses_the_keys_that_bind_would(tmp_path):
    keys = tmp_path / "keys"
    keys.mkdir()
    ksk, active = dnssec_keygen(keys, "-f", "KSK"), dnssec_keygen(keys)
    waiting = dnssec_keygen(keys, "-P", "-1d", "-A", "+30d")
    retired = dnssec_keygen(keys, "-P", "-60d", "-A", "-60d", "-I", "-1d", "-D", "+30d")
    dnssec_keygen(keys, "-P", "-60d", "-A", "-60d", "-I", "-30d", "-D", "-1d")
    dnssec_keygen(keys, "-P", "+30d", "-A", "+40d")
    (tmp_path / "zone").write_text(zone_text())
    rootward("sign", tmp_path / "zone", "--output", tmp_path / "ours")
    peers.run("dnssec-signzone", "-S", "-x", "-K", keys, "-o", "example.", "-f", "theirs", "zone", cwd=tmp_path)

    def keys_and_signers(name):
        apex = dns.zone.from_file(str(tmp_path / name), "example.")["@"]
        rdatas = [rdata for rdataset in apex for rdata in rdataset]
        signatures = {(rdata.covers(), rdata.key_tag) for rdata in rdatas if rdata.rdtype == dns.rdatatype.RRSIG}
        return {rdata.key_id() for rdata in rdatas if rdata.rdtype == dns.rdatatype.DNSKEY}, signatures

    assert keys_and_signers("ours") == keys_and_signers("theirs")
    assert keys_and_signers("ours")[0] == {tag_of(path) for path in (ksk, active, waiting, retired)}
