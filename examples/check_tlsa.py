"""Check a server's certificate against its TLSA records (RFC 6698), for the usage DANE-EE.

usage: check_tlsa.py HOST PORT CERTIFICATE.pem
"""

import hashlib
import sys
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

import rootward

DANE_EE = 3


def matches(record, certificate):
    whole = certificate.public_bytes(Encoding.DER)
    key = certificate.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
    data = {0: whole, 1: key}.get(record.selector)
    if record.usage != DANE_EE or data is None:
        return False
    forms = {0: data, 1: hashlib.sha256(data).digest(), 2: hashlib.sha512(data).digest()}
    return forms.get(record.mtype) == record.cert


def main(resolver, host, port, path):
    answer = resolver.lookup_blocking(f"_{port}._tcp.{host}", "TLSA")
    if answer.security is not rootward.Security.SECURE or answer.rrset is None:
        sys.exit("There is no secure TLSA record.")
    certificate = x509.load_pem_x509_certificate(Path(path).read_bytes())
    if not any(matches(record, certificate) for record in answer.rrset):
        sys.exit("The certificate does not match.")
    print("The certificate matches.")


if __name__ == "__main__":
    try:
        main(rootward.Resolver(), *sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
    except rootward.Error as error:
        sys.exit(str(error))
