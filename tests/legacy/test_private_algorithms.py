"""The commands sign and verify with a private algorithm that an installed package provides."""

import importlib
import os
import time
from pathlib import Path

import pytest

import rootward
from rootward import sig0
from rootward.keys import private_algorithms
from support import commands
from support.legacy import plain, query_for, served

OID, NAME = "1.3.6.1.4.1.32473.1", "toy.example"
VERIFIER = """
import hashlib

def verify(public_key, signature, data):
    return signature == hashlib.sha256(public_key + data).digest()
"""
SIGNER = f"""{VERIFIER}
def sign(private_key, data):
    return hashlib.sha256(private_key + data).digest()

def generate():
    return b"key", b"key"
"""
each_kind = pytest.mark.parametrize(("dialect", "identifier"), [("rfc2065", OID), ("rfc2535", OID), ("rfc2535", NAME)])


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Puts a package of one module on the path, in the place of the last. None leaves no package."""
    site = tmp_path / "site"
    (metadata := site / "toy-1.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: toy\nVersion: 1\n")
    monkeypatch.syspath_prepend(site)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)

    def install(source):
        module = f"toy_{abs(hash((source, tmp_path)))}"
        (site / f"{module}.py").write_text(source or "")
        entries = "".join(f"{name} = {module}\n" for name in (OID, NAME.upper(), "no..name") if source)
        (metadata / "entry_points.txt").write_text(f"[rootward.algorithms]\n{entries}")
        importlib.invalidate_caches()
        private_algorithms._installed.cache_clear()

    plain("example.").to_file(tmp_path / "zone")
    yield install
    private_algorithms._installed.cache_clear()


@each_kind
def test_the_commands_sign_serve_and_validate_with_an_installed_algorithm(run, install, dialect, identifier):
    install(SIGNER)
    signing = "sign", "zone", "--dialect", dialect, "--algorithm", identifier
    done = run(*signing)
    assert ("No DS may name" in done.stderr) is (dialect == "rfc2535")
    Path("anchor").write_text(done.stdout)
    assert run(*signing).stdout == done.stdout
    assert "already has other keys" in run(*signing[:-1], "1.3.9", expect=1).stderr
    assert "verifies" in run("verify", "zone.signed", "--anchor", "anchor").stdout
    with commands.daemon("serve", "zone.signed") as server:
        result = run("lookup", "www.example", f"@{server.endpoints[0]}", "--dialect", dialect, "--anchor", "anchor")
    assert "Authenticated" in result.stdout
    Path("forged").write_text(Path("zone.signed").read_text().replace("192.0.2.80", "192.0.2.81"))
    assert "signature-invalid" in run("verify", "forged", expect=1).stdout


@each_kind
def test_the_commands_refuse_to_sign_with_an_algorithm_that_is_not_there(run, install, dialect, identifier):
    keygen = "keygen", "example", "--dialect", dialect, "--algorithm", identifier
    assert "rootward.algorithms" in run(*keygen, expect=2).stderr
    install(SIGNER)
    run(*keygen)
    run("sign", "zone", "--dialect", dialect)
    install(VERIFIER)
    assert "verifies" in run("verify", "zone.signed").stdout
    assert "`generate`" in run(*keygen, expect=2).stderr
    assert "not registered to sign" in run("sign", "zone", "--dialect", dialect, expect=2).stderr
    install(None)
    assert "rootward.algorithms" in run("sign", "zone", "--dialect", dialect, expect=2).stderr
    assert "install the package" in run("verify", "zone.signed", expect=1).stdout


def test_a_package_that_does_not_load_fails_the_zone_and_does_not_make_it_insecure(run, install):
    install(SIGNER)
    run("sign", "zone", "--dialect", "rfc2065", "--algorithm", OID)
    install("raise ImportError('no library')")
    assert "no library" in run("verify", "zone.signed", expect=1).stdout
    assert served(rootward.Zone.from_file("zone.signed"), "www.example.", flags="CD", now=time.time()) == "SERVFAIL"


@pytest.mark.parametrize("command", ["keygen example", "sign zone"])
def test_a_private_algorithm_needs_a_dialect(run, install, command):
    install(SIGNER)
    assert "needs --dialect" in run(*command.split(), "--algorithm", OID, expect=2).stderr


@pytest.mark.parametrize("dialect", ["rfc2065", "rfc2535"])
def test_a_host_key_of_a_private_algorithm_signs_messages_while_it_is_installed(run, install, dialect):
    install(SIGNER)
    path = run("keygen", "ns.example", "--role", "host", "--dialect", dialect, "--algorithm", OID).stdout.strip()
    own = rootward.Key.from_file(path)
    wire = sig0.sign(query_for("www.example."), own, dialect=dialect)
    assert sig0.verify(wire, own, dialect=dialect) is own
    with pytest.raises(rootward.BogusError):
        sig0.verify(wire.replace(b"www", b"ftp"), own, dialect=dialect)
    install(None)
    assert "key-unfit" in run("serve", "zone", "--host-key", path, "--check", expect=1).stderr
