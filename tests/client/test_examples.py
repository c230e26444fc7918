"""The programs in examples/ and in the manual, on name servers in memory."""

import base64
import datetime
import functools
import hashlib
import runpy
import shutil

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding

import rootward
from support import manual
from support.hierarchy import NOW, key_of, without
from support.internet import CHILD, ROOT, Internet, delegation, zone
from support.needs import PROJECT


def certificate():
    key, name, day = (
        Ed25519PrivateKey.generate(),
        x509.Name.from_rfc4514_string("CN=www"),
        datetime.datetime(2030, 1, 1),
    )
    return x509.CertificateBuilder(name, name, key.public_key(), 1, day, day).sign(key, None)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Gives what a program said. The files `right` and `wrong` have a certificate, and `right.pub` a host key."""
    right = certificate()
    for name, pem in (("right", right), ("wrong", certificate())):
        (tmp_path / name).write_bytes(pem.public_bytes(Encoding.PEM))
        (tmp_path / f"{name}.pub").write_text(f"ssh-ed25519 {base64.b64encode(name.encode()).decode()} comment")
    net = Internet(
        child=f"""
_443._tcp.www TLSA 3 0 1 {hashlib.sha256(right.public_bytes(Encoding.DER)).hexdigest()}
www SSHFP 4 2 {hashlib.sha256(b"right").hexdigest()}
@ CAA 0 issue "ca.test"
"""
    )
    monkeypatch.chdir(tmp_path)

    def run_program(line, *hooks):
        net.hooks[:] = hooks
        resolver = net.resolver()
        program, *arguments = line.split()
        with monkeypatch.context() as patch:
            patch.setattr("sys.argv", [program, *arguments])
            patch.setattr(rootward, "Resolver", lambda: resolver)
            try:
                runpy.run_path(str(PROJECT / "examples" / program), run_name="__main__")
            except SystemExit as end:
                return f"failed: {end}"
        return capsys.readouterr().out

    return run_program


@pytest.mark.parametrize("line", ["check_tlsa.py www.{}.test 443 {}", "check_sshfp.py www.{}.test {}.pub"])
def test_a_key_is_accepted_only_if_a_secure_record_matches_it(run, line):
    assert run(line.format("signed", "right")).endswith(" matches.\n")
    assert run(line.format("signed", "wrong")).endswith("does not match.")
    assert run(line.format("plain", "right")).startswith("failed: There is no secure")


def test_a_caa_policy_is_found_further_up_and_a_failure_is_not_its_absence(run):
    assert run("find_caa.py *.a.b.c.signed.test") == 'The policy is at signed.test. (secure):\n0 issue "ca.test"\n'
    assert "no policy" in run("find_caa.py ns.test")
    assert run("find_caa.py www.signed.test", lambda _, response: without("CAA")(response)).startswith("failed")


@pytest.mark.parametrize(
    "page", ["README.md", "docs/library/look-ups.md", "docs/library/zones-and-keys.md", "docs/library/sig0.md"]
)
def test_the_manuals_examples_run(page, tmp_path, monkeypatch, capsys):
    """The transport answers for every address, so no packet leaves."""
    net = Internet()
    net.serve(
        ROOT,
        zone(".", delegation("example.com.", CHILD)),
        zone("example.com.", '@ CAA 0 issue "ca.test"\nwww A 203.0.113.1'),
    )
    monkeypatch.setattr(
        "rootward.net.client.exchange", lambda query, _, port, tcp: net.transport(query, ROOT, port, tcp=tcp)
    )
    monkeypatch.setattr("rootward.dnssec.anchors.ROOT_ANCHORS", [key_of(".").ds()])
    monkeypatch.setattr(rootward, "lookup", functools.partial(rootward.lookup, now=NOW))
    monkeypatch.setattr(rootward, "Resolver", functools.partial(rootward.Resolver, clock=lambda: NOW))
    monkeypatch.chdir(tmp_path)
    shutil.copy(PROJECT / "examples/shop.example.zone", tmp_path)
    for code in manual.blocks(page, "python"):
        if "rootward.testing" in code:
            continue  # It starts a lab on real sockets, and the page's transcript runs it.
        exec(code, {})
        said = capsys.readouterr().out
        assert said and "insecure" not in said and "False" not in said, code
