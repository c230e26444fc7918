"""Check an SSH host key against the host's SHA-256 SSHFP records (RFC 4255).

usage: check_sshfp.py HOST KEY.pub
"""

import base64
import hashlib
import sys
from pathlib import Path

import rootward

ALGORITHMS = {"ssh-rsa": 1, "ssh-ed25519": 4, **{f"ecdsa-sha2-nistp{bits}": 3 for bits in (256, 384, 521)}}
SHA256 = 2


def main(resolver, host, path):
    answer = resolver.lookup_blocking(host, "SSHFP")
    if answer.security is not rootward.Security.SECURE or answer.rrset is None:
        sys.exit("There is no secure SSHFP record.")
    kind, key = Path(path).read_text().split()[:2]
    wanted = ALGORITHMS.get(kind), SHA256, hashlib.sha256(base64.b64decode(key)).digest()
    if wanted not in [(record.algorithm, record.fp_type, record.fingerprint) for record in answer.rrset]:
        sys.exit("The host key does not match.")
    print("The host key matches.")


if __name__ == "__main__":
    try:
        main(rootward.Resolver(), *sys.argv[1:]) if len(sys.argv) == 3 else sys.exit(__doc__)
    except rootward.Error as error:
        sys.exit(str(error))
