"""The root hints: where iteration starts."""

import ipaddress
from pathlib import Path

from rootward.findings import files as faults
from rootward.findings.errors import Error
from rootward.wire import names, rtypes
from rootward.zone.reader import read_rrsets

ROOT_SERVERS = """
    198.41.0.4      2001:503:ba3e::2:30
    170.247.170.2   2801:1b8:10::b
    192.33.4.12     2001:500:2::c
    199.7.91.13     2001:500:2d::d
    192.203.230.10  2001:500:a8::e
    192.5.5.241     2001:500:2f::f
    192.112.36.4    2001:500:12::d0d
    198.97.190.53   2001:500:1::53
    192.36.148.17   2001:7fe::53
    192.58.128.30   2001:503:c27::2:30
    193.0.14.129    2001:7fd::1
    199.7.83.42     2001:500:9f::42
    202.12.27.33    2001:dc3::35
""".split()  # noqa: SIM905
"""a.root-servers.net to m.root-servers.net, as in IANA's root zone of 2026-01-05."""


def from_file(path: Path) -> list[str]:
    """The addresses of the root's name servers in a file such as named.root, or all of them if it has no NS."""
    with path.open("rb") as stream:
        rrsets = read_rrsets(stream, str(path))
    root_ns = [rrset for rrset in rrsets if rrset.owner == names.ROOT and rrset.rtype == rtypes.NS]
    hosts = {host.lower() for rrset in root_ns for host in rrset.rdatas}
    addresses = [rrset for rrset in rrsets if rrset.rtype in (rtypes.A, rtypes.AAAA)]
    if hosts:
        addresses = [rrset for rrset in addresses if rrset.owner.lower() in hosts]
    if not addresses:
        raise Error(faults.HINTS_FILE(path=path))
    return [str(ipaddress.ip_address(data)) for rrset in addresses for data in rrset.rdatas]
