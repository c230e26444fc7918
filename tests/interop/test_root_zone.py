"""The real root zone, serial 2026010500, whose signatures ran from 5 to 18 January 2026."""

import json
from datetime import UTC, datetime

import dns.rcode
import pytest

from rootward import BogusError, Key, Security, Zone, lookup, sign_zone
from support import needs
from support.commands import daemon, rootward

ROOT_DS = ". IN DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D\n"
COM_DS = "19718 13 2 8ACBB0CD28F41250A80A491389424D341522D946B0DA0C0291F2D3D771D7805A"
IN_TIME = datetime(2026, 1, 10, tzinfo=UTC)


@pytest.fixture(scope="module")
def root():
    return needs.shared("conformance/zones/root/2026010500.zone")


@pytest.fixture
def anchor(tmp_path):
    (tmp_path / "root.ds").write_text(ROOT_DS)
    return tmp_path / "root.ds"


@pytest.fixture(scope="module")
def server(root):
    with daemon("serve", root) as process:
        yield process.endpoints[0]


@pytest.fixture(scope="module")
def signed_afresh(root, tmp_path_factory):
    records = [line for line in root.read_text().splitlines() if line.strip() and not line.startswith(";")]
    content = [line for line in records if line.split()[3] not in ("RRSIG", "NSEC", "DNSKEY", "ZONEMD")]
    keys = [Key.generate(".", role="ksk"), Key.generate(".", role="zsk")]
    path = tmp_path_factory.mktemp("root") / "root.signed"
    sign_zone(Zone.from_text("\n".join(content), "."), keys, zonemd=True).to_file(path)
    return path


def test_it_verifies_against_its_ds(root, anchor):
    assert (
        "verifies against its trust anchor"
        in rootward("verify", root, "--anchor", anchor, "--now=20260110000000").stdout
    )


def test_it_is_refused_once_its_signatures_have_expired(root, anchor):
    done = rootward("verify", root, "--anchor", anchor, "--now=20260201000000", expect=1)
    assert "signature-expired" in done.stdout


def test_the_ds_of_com_is_secure_from_the_built_in_anchors(server):
    result = json.loads(rootward("lookup", "com.", "DS", f"@{server}", "--now=20260110000000", "--json").stdout)
    assert (result["security"], result["rcode"]) == ("secure", "NOERROR")
    assert [line.upper().partition(" DS ")[2] for line in result["answer"]] == [COM_DS]


def test_a_name_that_does_not_exist_is_a_secure_nxdomain(server):
    answer = lookup("no-such-domain.", server=server, now=IN_TIME)
    assert (answer.security, answer.rcode) == (Security.SECURE, dns.rcode.NXDOMAIN)


def test_its_answers_are_bogus_once_its_signatures_have_expired(server):
    with pytest.raises(BogusError, match="expired"):
        lookup("com.", "DS", server=server, now=datetime(2026, 2, 1, tzinfo=UTC))


def test_its_content_signed_with_our_keys_passes_the_peers(signed_afresh, verifier):
    done = verifier(signed_afresh, ".", combined_key=False)
    assert done.returncode == 0, done.stdout + done.stderr


def test_it_serves_as_a_recursors_local_root(root, tmp_path):
    """Nothing listens where the root hints point."""
    (tmp_path / "hints").write_text("ns. 1 A 127.0.0.1\n")
    (tmp_path / "root.zone").write_bytes(root.read_bytes())
    (tmp_path / "r.toml").write_text('root-hints = "hints"\nupstream-port = 9\n[local-root]\nfile = "root.zone"\n')
    with daemon("recursor", "--config", tmp_path / "r.toml", "--state", tmp_path, "--now=20260110000000") as recursor:
        recursor.said("local copy, serial 2026010500")
        assert str(lookup("com", "DS", server=recursor.endpoints[0], now=IN_TIME).rrset[0]).upper() == COM_DS
