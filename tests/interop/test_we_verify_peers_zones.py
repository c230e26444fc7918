"""We judge what BIND, ldns and Knot sign."""

import pytest

from rootward import Zone, verify_zone
from support import peers
from support.zones import AWKWARD, zone_text

ALGORITHMS = {
    5: "RSASHA1",
    7: "RSASHA1-NSEC3-SHA1",
    8: "RSASHA256",
    10: "RSASHA512",
    13: "ECDSAP256SHA256",
    14: "ECDSAP384SHA384",
    15: "ED25519",
    16: "ED448",
}
CASES = [*((algorithm, "nsec") for algorithm in ALGORITHMS), (7, "nsec3"), (13, "nsec3"), (13, "opt-out")]


def bind(directory, algorithm, denial):
    for flags in ([], ["-f", "KSK"]):
        peers.run("dnssec-keygen", "-a", algorithm, "-b", 1024, *flags, "example.", cwd=directory)
    options = {"nsec": [], "nsec3": ["-3", "abcd", "-H", 5], "opt-out": ["-3", "-", "-A"]}[denial]
    peers.run("dnssec-signzone", "-S", "-n", 1, "-o", "example.", *options, "example.zone", cwd=directory)
    return directory / "example.zone.signed"


def ldns(directory, algorithm, denial, *more):
    keygen = ["ldns-keygen", "-a", ALGORITHMS[algorithm].replace("-NSEC3-SHA1", "_NSEC3")]
    keygen += ["-b", 1024] if algorithm <= 10 else []
    keys = [peers.run(*keygen, *flags, "example.", cwd=directory).stdout.strip() for flags in ([], ["-k"])]
    options = {"nsec": [], "nsec3": ["-n", "-s", "abcd", "-t", 5], "opt-out": ["-n", "-p"]}[denial]
    peers.run("ldns-signzone", *options, *more, "example.zone", *keys, cwd=directory)
    return directory / "example.zone.signed"


def knot(directory, algorithm, denial):
    (directory / "knot.conf").write_text(f"""
server:
    rundir: "{directory}"
database:
    storage: "{directory}"
policy:
  - id: chosen
    algorithm: {ALGORITHMS[algorithm].lower()}
    {"ksk-size: 1024" if algorithm <= 10 else ""}
    {"zsk-size: 1024" if algorithm <= 10 else ""}
    nsec3: {"off" if denial == "nsec" else "on"}
    nsec3-opt-out: {"on" if denial == "opt-out" else "off"}
zone:
  - domain: example.
    storage: "{directory}"
    file: example.zone
    dnssec-signing: on
    dnssec-policy: chosen
""")
    (directory / "signed").mkdir()
    peers.run("kzonesign", "-c", directory / "knot.conf", "-o", directory / "signed", "example.")
    return directory / "signed" / "example.zone"


@pytest.fixture
def directory(tmp_path):
    (tmp_path / "example.zone").write_text(zone_text(AWKWARD))
    return tmp_path


def errors(path):
    return [finding for finding in verify_zone(Zone.from_file(path)).findings if finding.is_error]


@pytest.mark.parametrize(("algorithm", "denial"), CASES)
@pytest.mark.parametrize("signer", [bind, ldns, knot])
def test_the_awkward_zone_verifies(directory, signer, algorithm, denial):
    assert errors(signer(directory, algorithm, denial)) == []


@pytest.mark.parametrize("signer", [bind, ldns, knot])
def test_a_record_changed_after_signing_is_the_only_error(directory, signer):
    path = signer(directory, 13, "nsec")
    path.write_text(path.read_text().replace("192.0.2.80", "192.0.2.66"))
    assert [(finding.name, finding.type) for finding in errors(path)] == [("www.example.", "A")]


@pytest.mark.parametrize("digest", ["sha384", "sha512"])
def test_a_zonemd_from_ldns_verifies_until_glue_changes(directory, digest):
    path = ldns(directory, 13, "nsec", "-z", f"simple:{digest}")
    assert errors(path) == []
    path.write_text(path.read_text().replace("192.0.2.6\n", "192.0.2.66\n"))
    assert [finding.type for finding in errors(path)] == ["ZONEMD"]
