"""Scoped IPv6 addresses on real sockets, in a network namespace that has only loopback."""

import os
import subprocess
import sys
from pathlib import Path

from support import needs


def test_a_scoped_address_works_wherever_an_address_is_taken(tmp_path):
    unshare, ip = map(needs.peer, ("unshare", "ip"))
    if subprocess.run([unshare, "-rn", ip, "address", "add", "fe80::53/64", "dev", "lo"], check=False).returncode:
        needs.missing("a network namespace with IPv6")
    paths = [str(needs.PROJECT / "tests"), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [unshare, "-rn", sys.executable, Path(__file__).with_name("on_a_link.py"), ip],
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
