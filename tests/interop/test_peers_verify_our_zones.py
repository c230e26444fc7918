"""BIND, ldns and Knot judge what we sign."""

import dns.zone
import pytest

from rootward import Zone, sign_zone
from support import peers
from support.zones import AWKWARD, zone_text

DENIALS = {"nsec": {}, "nsec3": {"nsec3": True}, "opt-out": {"nsec3": True, "opt_out": True}}
# Algorithm 5 cannot be used with NSEC3 (RFC 5155 §2).
COMBINATIONS = [(5, "nsec"), *((algorithm, denial) for algorithm in (7, 8, 10, 13, 14, 15, 16) for denial in DENIALS)]


@pytest.fixture
def sign(tmp_path):
    def to_file(keys, body=AWKWARD, **options):
        path = tmp_path / "example.signed"
        sign_zone(Zone.from_text(zone_text(body)), keys, algorithm_policy="sha1", **options).to_file(path)
        return path

    return to_file


@pytest.mark.parametrize(("algorithm", "denial"), COMBINATIONS)
def test_the_awkward_zone_passes(sign, key_for, verifier, algorithm, denial):
    done = verifier(sign([key_for(algorithm)], **DENIALS[denial]))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize("algorithms", [(13,), (8, 13, 15)], ids=["one algorithm", "three algorithms"])
def test_a_zone_with_a_ksk_and_a_zsk_passes(sign, key_for, verifier, algorithms, denial):
    keys = [key_for(algorithm, role) for algorithm in algorithms for role in ("ksk", "zsk")]
    done = verifier(sign(keys, **DENIALS[denial]), combined_key=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_combined_key_beside_a_pair_of_another_algorithm_passes(sign, key_for, verifier):
    done = verifier(sign([key_for(15), key_for(13, "ksk"), key_for(13, "zsk")]))
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("denial", DENIALS)
def test_a_zone_signed_again_after_an_edit_passes(sign, key_for, verifier, denial):
    previous = Zone.from_file(sign([key_for()], **DENIALS[denial]))
    edited = AWKWARD.replace("www A 192.0.2.81\n", "new.name A 192.0.2.9\n").replace("dangling CNAME nowhere\n", "")
    done = verifier(sign([key_for()], edited, previous=previous, **DENIALS[denial]))
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_record_changed_after_signing_fails(sign, key_for, verifier):
    path = sign([key_for()])
    path.write_text(path.read_text().replace("192.0.2.80", "192.0.2.66"))
    done = verifier(path)
    assert done.returncode != 0
    assert "www.example" in done.stdout + done.stderr


@pytest.mark.parametrize("denial", DENIALS)
def test_dnspython_accepts_our_zonemd(sign, key_for, denial):
    zone = dns.zone.from_file(str(sign([key_for()], zonemd=True, **DENIALS[denial])), "example.", relativize=False)
    assert zone.compute_digest(dns.zone.DigestHashAlgorithm.SHA384) in zone.find_rdataset(zone.origin, "ZONEMD")


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])  # ldns 1.8.3 never ends on a digest with opted-out names.
def test_ldns_accepts_our_zonemd(sign, key_for, denial):
    done = peers.run("ldns-verify-zone", "-ZZ", sign([key_for()], zonemd=True, **DENIALS[denial]))
    assert "Zone is verified and complete" in done.stdout


def test_our_zonemd_covers_unsigned_glue(sign, key_for):
    path = sign([key_for()], zonemd=True)
    path.write_text(path.read_text().replace("192.0.2.6\n", "192.0.2.66\n"))
    done = peers.run("ldns-verify-zone", "-ZZ", path, expect=None)
    assert done.returncode != 0
    assert "digest" in done.stderr.lower()
