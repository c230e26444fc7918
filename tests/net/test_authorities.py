"""What a file of authorities may hold. Python's own defaults for this differ before and after 3.13."""

import contextlib
import datetime
import ssl

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rootward.net.tls import DOT, Session, Tls

PEM = serialization.Encoding.PEM
TRUSTED = pytest.mark.parametrize("trusted", ["root", "intermediate", "leaf"])


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Certificates with no key usage and no key identifiers, which a strict check refuses."""
    directory = tmp_path_factory.mktemp("chain")
    issuers = {"root": "root", "intermediate": "root", "sibling": "root", "leaf": "intermediate"}
    keys = {name: ec.generate_private_key(ec.SECP256R1()) for name in issuers}
    now = datetime.datetime.now(datetime.UTC)
    day = datetime.timedelta(days=1)
    for name, issuer in issuers.items():
        names = [x509.Name.from_rfc4514_string(f"CN={text}") for text in (issuer, name)]
        builder = x509.CertificateBuilder(*names, keys[name].public_key(), 1 + len(name), now - day, now + day)
        builder = builder.add_extension(x509.BasicConstraints(name != "leaf", None), critical=True)
        builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(f"{name}.test")]), critical=False)
        (directory / name).write_bytes(builder.sign(keys[issuer], hashes.SHA256()).public_bytes(PEM))
    (directory / "chain").write_text((directory / "leaf").read_text() + (directory / "intermediate").read_text())
    key = keys["leaf"].private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (directory / "key").write_bytes(key)
    return directory


def shake_hands(client_context, server_context):
    """Gives the server's end."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client = client_context.wrap_bio(down, up, server_hostname="leaf.test")
    server = server_context.wrap_bio(up, down, server_side=True)
    for end in (client, server) * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert client.version() and server.version()
    return server


def trusting(files, authority):
    return Tls(files / authority, files / "chain", files / "key")


@TRUSTED
def test_a_client_may_trust_any_certificate_of_the_servers_chain(files, trusted):
    server = trusting(files, "root").for_listening(DOT)
    shake_hands(trusting(files, trusted).for_queries(DOT), server)
    shake_hands(trusting(files, trusted).for_transfers(), server)


@TRUSTED
def test_a_listener_may_trust_any_certificate_of_the_clients_chain(files, trusted):
    server = trusting(files, trusted).for_listening(DOT, serves_transfers=True)
    assert Session.of(shake_hands(trusting(files, "root").for_transfers(), server)).names == {"leaf.test"}


@pytest.mark.parametrize(("client", "server"), [("sibling", "root"), ("root", "sibling")])
def test_trusting_an_intermediate_does_not_trust_the_rest_of_its_root(files, client, server):
    listening = trusting(files, server).for_listening(DOT, serves_transfers=True)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(trusting(files, client).for_transfers(), listening)
