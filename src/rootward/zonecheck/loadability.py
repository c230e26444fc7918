"""Find content that a secondary takes by transfer, but that BIND does not load from a zone file."""

import re
from collections.abc import Iterator

from rootward.findings import content as faults
from rootward.findings.model import Finding
from rootward.wire import names, rdata, rtypes, svcb
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node
from rootward.zone.zone import Zone

_OBSOLETE = rtypes.set_of("MD MF")
_OWNED_BY_HOST = rtypes.set_of("A AAAA A6 MX WKS")
_ENDS_WITH_HOST = rtypes.set_of("NS MX SRV AFSDB RT")
_SERVICE_BINDINGS = rtypes.set_of("SVCB HTTPS")
_MAILBOX_FIELDS = {rtypes.SOA: slice(1, 2), rtypes.from_text("RP"): slice(1), rtypes.from_text("MINFO"): slice(2)}
_WITH_HOSTS = _ENDS_WITH_HOST | _SERVICE_BINDINGS | _MAILBOX_FIELDS.keys() | {rtypes.PTR}
_REVERSE_ZONES = (b"\7in-addr\4arpa\0", b"\3ip6\4arpa\0", b"\3ip6\3int\0")
_DNS_SD_BROWSING = b"\7_dns-sd\4_udp"
_HOST_LABEL = re.compile(rb"[A-Za-z0-9]+(?:-+[A-Za-z0-9]+)*")
_EXEMPT_OWNERS = {
    rtypes.A: re.compile(rb"\x02gc\x06_msdcs|.*(?:\x04_spf|\x0b_spf_verify|\x09_spf_rate)", re.DOTALL),
    rtypes.AAAA: re.compile(rb"\x02gc\x06_msdcs"),
}
"""BIND lets Active Directory and SPF's `exists` have addresses at such names."""


def check_apex(zone: Zone) -> Iterator[Finding]:
    """Report a CDS or CDNSKEY in a zone that has no DNSKEY. The delete form needs no key.

    In a zone that has keys, the module `apex` reports a CDS or CDNSKEY that names none of them.
    """
    if zone.apex_rdatas(rtypes.DNSKEY):
        return
    for rtype in (rtypes.CDS, rtypes.CDNSKEY):
        if any(not rdata.to_text(rtype, data).startswith("0 ") for data in zone.apex_rdatas(rtype)):
            cause = "it asks the parent for a DS, but has no DNSKEY"
            yield faults.NOT_LOADED(zone.origin, rtypes.to_text(rtype), cause=cause, fix="sign the zone.")


class NodeCheck:
    """Applies BIND's check-names, and its ban on obsolete types, to one node after another.

    Most names share their parent, and many records their target, so the names and RDATA that pass are remembered.
    """

    def __init__(self) -> None:
        self._host_names = {names.ROOT}
        self._valid_rdatas: dict[int, set[tuple[bytes, ...]]] = {rtype: set() for rtype in _ENDS_WITH_HOST}

    def check(self, node: Node) -> list[Finding]:
        findings = []
        valid_owner = None
        for rtype, rrset in node.items():
            if rtype in _OWNED_BY_HOST and rrset.owner != valid_owner:
                if self._is_host_name(rrset.owner):
                    valid_owner = rrset.owner
                elif rrset.rdatas and not self._may_own(rrset):
                    findings.append(_not_a_host_name(rrset, rrset.owner))
            if rtype in _WITH_HOSTS:
                if rtype not in self._valid_rdatas or rrset.rdatas not in self._valid_rdatas[rtype]:
                    findings += self._check_data(rrset)
            elif rtype in _OBSOLETE and rrset.rdatas:
                findings.append(
                    faults.NOT_LOADED(*rrset.subject, cause="this type is obsolete", fix="use an MX record.")
                )
        return findings

    def _check_data(self, rrset: RRset) -> list[Finding]:
        hosts = [host for data in rrset.rdatas for host in _hosts_in(rrset, data)]
        findings = [_not_a_host_name(rrset, host) for host in hosts if not self._is_host_name(host)]
        if not findings and rrset.rtype in self._valid_rdatas:
            self._valid_rdatas[rrset.rtype].add(rrset.rdatas)
        return findings

    def _may_own(self, rrset: RRset) -> bool:
        """Whether BIND lets the RRset have an owner that is not a host name: a wildcard, or an exempt name."""
        name = rrset.owner
        if names.is_wildcard(name) and self._is_host_name(names.parent(name)):
            return True
        return rrset.rtype in _EXEMPT_OWNERS and bool(_EXEMPT_OWNERS[rrset.rtype].match(name.lower()))

    def _is_host_name(self, name: bytes) -> bool:
        """Whether every label is of letters, digits and inner hyphens (RFC 1123 §2.1)."""
        end = name[0] + 1
        if not (name[1:end].isalnum() or _HOST_LABEL.fullmatch(name, 1, end)):
            return name == names.ROOT
        parent = name[end:]
        if parent not in self._host_names:
            if not self._is_host_name(parent):
                return False
            self._host_names.add(parent)
        return True


def _hosts_in(rrset: RRset, data: bytes) -> list[bytes]:
    """The names in a record that BIND's check-names holds to the rules for host names."""
    rtype = rrset.rtype
    if rtype in _ENDS_WITH_HOST:
        return [rdata.target(rtype, data)]
    if rtype == rtypes.PTR:
        owner = rrset.owner.lower()
        is_reverse_mapping = owner.endswith(_REVERSE_ZONES) and _DNS_SD_BROWSING not in owner
        return [data] if is_reverse_mapping else []
    if rtype in _SERVICE_BINDINGS:
        return svcb.service_hosts(data)
    parts = rdata.split(rtype, data)
    domains = [names.parent(mailbox) for mailbox in parts[_MAILBOX_FIELDS[rtype]]]
    if rtype == rtypes.SOA:
        primary_server = parts[0]
        return [primary_server, *domains]
    return domains


def _not_a_host_name(rrset: RRset, name: bytes) -> Finding:
    cause = f"{names.to_text(name)} is not a host name of letters, digits and inner hyphens"
    return faults.NOT_LOADED(*rrset.subject, cause=cause, fix="rename the host, or set `check-names warn;` in BIND.")
