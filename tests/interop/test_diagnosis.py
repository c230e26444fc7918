"""`explain` beside Unbound and DNSViz, on every zone of the lab."""

import json
import os
import subprocess
import sys
from pathlib import Path

from support import needs

OF_ANY_LAB = {"GLUE_PRIVATE_IP", "NS_NAME_PRIVATE_IP"}
BY_THE_SERVER_ASKED = {"keys-differ", "stale-server", "no-edns"}
TOLD_BY = {
    "signature-expired": "EXPIRATION_IN_PAST NO_SEP",
    "signature-not-yet-valid": "INCEPTION_IN_FUTURE NO_SEP",
    "signature-invalid": "SIGNATURE_INVALID",
    "signature-missing": "MISSING_RRSIG",
    "anchor-mismatch": "MISSING_SEP_FOR_ALG NO_SEP",
    "dnskey-missing": "MISSING_SEP_FOR_ALG NO_SEP MISSING_RRSIG MISSING_NSEC_FOR_NODATA MISSING_NSEC_FOR_NXDOMAIN",
    "algorithm-missing": "MISSING_RRSIG_FOR_ALG_DNSKEY MISSING_RRSIG_FOR_ALG_DS",
    "proof-missing": "MISSING_NSEC_FOR_NODATA MISSING_NSEC_FOR_NXDOMAIN",
    "proof-invalid": "SNAME_NOT_COVERED WILDCARD_NOT_COVERED",
    "bitmap-denies-type": "EXISTING_TYPE_NOT_IN_BITMAP",
    "servers-disagree-keys": "DNSKEY_MISSING_FROM_SERVERS",
    "server-lame": "SERVER_INVALID_RESPONSE_TCP SERVER_INVALID_RESPONSE_UDP",
    "tcp-broken": "SERVER_UNRESPONSIVE_TCP",
    "edns-broken": "ERROR_WITH_EDNS DNSSEC_DOWNGRADE_EDNS_DISABLED MISSING_SEP_FOR_ALG NO_SEP",
}
"""The errors of DNSViz that each of our findings states, or is the cause of."""


def test_its_verdicts_are_unbounds_and_it_misses_no_error_of_dnsvizs(tmp_path):
    unshare, ip, _, _ = map(needs.peer, ("unshare", "ip", "unbound", "dnsviz"))
    allowed = (
        flags for flags in ("-rn", "-n") if not subprocess.run([unshare, flags, "true"], capture_output=True).returncode
    )
    flags = next(allowed, None) or needs.missing("a network namespace")
    script, environment = (
        Path(__file__).with_name("beside_the_lab.py"),
        os.environ | {"PYTHONPATH": str(needs.PROJECT / "tests")},
    )
    done = subprocess.run(
        [unshare, flags, sys.executable, script, tmp_path, ip], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout.partition("\n")[0])
    for fault, row in rows.items():
        assert row["ours"] == row["unbound"] or (fault in BY_THE_SERVER_ASKED and "insecure" not in row["unbound"]), (
            fault
        )
        assert set(row["dnsviz"]) - OF_ANY_LAB <= {
            error for code in row["codes"] for error in TOLD_BY.get(code, "").split()
        }, fault
    assert sum(bool(set(row["dnsviz"]) - OF_ANY_LAB) for row in rows.values()) >= len(TOLD_BY)
