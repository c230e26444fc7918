"""A certificate authority for tests, and what it issues."""

import datetime
import ipaddress

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

NAME = "dns.test"
_PEM, _DAY = serialization.Encoding.PEM, datetime.timedelta(days=1)


class Issuer:
    def __init__(self, directory):
        directory.mkdir(exist_ok=True)
        self._directory, self._key, self.ca = directory, ec.generate_private_key(ec.SECP256R1()), directory / "ca.pem"
        usage = x509.KeyUsage(False, False, False, False, False, True, True, False, False)
        self.ca.write_bytes(self._signed("authority", self._key, 1, x509.BasicConstraints(True, None), usage))

    def issue(self, name=NAME, *, days=1, address="127.0.0.1"):
        """The paths of the certificate and of its key."""
        key, paths = (
            ec.generate_private_key(ec.SECP256R1()),
            (self._directory / f"{name}.pem", self._directory / f"{name}.key"),
        )
        listed = x509.SubjectAlternativeName([x509.DNSName(name), x509.IPAddress(ipaddress.ip_address(address))])
        paths[0].write_bytes(self._signed(name, key, days, listed))
        paths[1].write_bytes(key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        return paths

    def flags(self, name=NAME, **options):
        certificate, key = self.issue(name, **options)
        return ["--tls-cert", certificate, "--tls-key", key]

    def _signed(self, name, key, days, *extensions):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={text}") for text in (name, "authority"))
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), now - 9 * _DAY, now + days * _DAY
        )
        own = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        for extension in (*extensions, own, x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key())):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)
