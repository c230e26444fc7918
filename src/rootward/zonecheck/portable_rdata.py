"""Record data that Rootward reads, but that another server's wire parser refuses.

Each rule is given data whose fields are well-formed. It returns what is wrong, or None.
"""

import re
import struct
from collections.abc import Callable
from typing import NamedTuple

from rootward.wire import grammars, loc, names, rdata, rtypes, svcb
from rootward.wire.errors import TextError, WireError
from rootward.wire.layouts import INTERPRETED
from rootward.wire.records import RRSIG_NUMBERS, Dnskey, Rrsig, Zonemd
from rootward.zonecheck import naptr

BIND = "BIND"
KNOT = "Knot"

_NAPTR = rtypes.BY_MNEMONIC["NAPTR"]

_NO_KEY = 0xC000
_PRIVATE_DNS = 253
_LONGEST_NSEC3_HASH = 39
_ZONEMD_SIZES = {1: 48, 2: 64}
_SHORTEST_ZONEMD = 12

_RRSIG_COVERED_AND_LABELS = struct.Struct("!HxB")
_CERT_HEAD = struct.Struct("!HHB")
_HIP_HEAD = struct.Struct("!BBH")
_WKS_HEAD = struct.Struct("!4sB")
_LONGEST_WKS_BITMAP = 8192

_PERCENT_ENCODED = "%[0-9A-Fa-f]{2}"
_VARIABLE = rf"(?:\w|{_PERCENT_ENCODED})+(?:\*|:[1-9][0-9]{{0,3}})?"
_EXPRESSION = rf"\{{[+#./;?&]?({_VARIABLE}(?:,{_VARIABLE})*)\}}"
_URI_TEMPLATE = re.compile(rf"/(?:[^{{%]|{_PERCENT_ENCODED}|{_EXPRESSION})*", re.ASCII)


class Rule(NamedTuple):
    """A server, and the check that it makes of one type's data."""

    server: str
    check: Callable[[bytes], str | None]


def _check_dnskey(data: bytes) -> str | None:
    """Check that a key of a private algorithm starts with that algorithm's name (RFC 4034 §A.1.1)."""
    key = Dnskey.from_wire(data)
    if key.algorithm == _PRIVATE_DNS:
        try:
            names.end_of(key.public_key, 0)
        except WireError:
            return "a key of algorithm 253 must start with a domain name"
    return None


def _check_key(data: bytes) -> str | None:
    """Check that a KEY record's flags agree with whether it has a key (RFC 2535 §3.1.2)."""
    key = Dnskey.from_wire(data)
    if key.flags & _NO_KEY == _NO_KEY:
        if key.public_key:
            return "its flags say that it has no key, but it has one"
        return None
    if not key.public_key:
        return "its flags say that it has a key, but it has none"
    return _check_dnskey(data)


def _check_rkey(data: bytes) -> str | None:
    if Dnskey.from_wire(data).flags:
        return "its flags are not 0"
    return _check_dnskey(data)


def _check_rrsig(data: bytes) -> str | None:
    """Check Type Covered and Labels (RFC 4034 §3.1.3). A zone has many signatures, so no other field is parsed."""
    covered, labels = _RRSIG_COVERED_AND_LABELS.unpack_from(data)
    if not covered:
        return "it covers type 0"
    if labels < names.label_count(data[RRSIG_NUMBERS.size :]):
        return "it counts fewer labels than its signer's name has"
    return None


def _check_sig(data: bytes) -> str | None:
    sig = Rrsig.from_wire(data)
    if not sig.type_covered:
        return "it covers type 0"
    if not sig.signature:
        return "it has no signature"
    return None


def _check_nsec(data: bytes) -> str | None:
    if names.end_of(data, 0) == len(data):
        return "it lists no types"
    return None


def _check_nsec3(data: bytes) -> str | None:
    *_, counted_hash, _ = rdata.split(rtypes.NSEC3, data)
    if counted_hash[0] > _LONGEST_NSEC3_HASH:
        return f"its hash is longer than {_LONGEST_NSEC3_HASH} bytes"
    return None


def _check_like_ds(data: bytes) -> str | None:
    try:
        rdata.check(rtypes.DS, data)
    except TextError as error:
        return str(error)
    return None


def _check_zonemd(data: bytes) -> str | None:
    """Check the size of the digest (RFC 8976 §2.2.4)."""
    zonemd = Zonemd.from_wire(data)
    size = len(zonemd.digest)
    expected = _ZONEMD_SIZES.get(zonemd.hash_algorithm, size)
    if size != expected:
        return f"a digest of hash algorithm {zonemd.hash_algorithm} has {expected} bytes, not {size}"
    if size < _SHORTEST_ZONEMD:
        return f"its digest is shorter than {_SHORTEST_ZONEMD} bytes"
    return None


def _check_naptr(data: bytes) -> str | None:
    *_, counted_regexp, _ = rdata.split(_NAPTR, data)
    return naptr.check_substitution(counted_regexp[1:])


def _check_svcb(data: bytes) -> str | None:
    """Check the dohpath (RFC 9461 §5), and the rules of RFC 9460."""
    for key, value in svcb.parameters(data):
        if key == svcb.DOHPATH and not _is_doh_template(value):
            return "its dohpath is not a URI template such as /dns-query{?dns}"
    return svcb.fault_in(data)


def _is_doh_template(value: bytes) -> bool:
    """Whether the value is a relative URI template (RFC 6570 §2) with the variable `dns`."""
    try:
        template = value.decode()
    except UnicodeDecodeError:
        return False
    if not _URI_TEMPLATE.fullmatch(template):
        return False
    return any(_lists_dns(variables) for variables in re.findall(_EXPRESSION, template, re.ASCII))


def _lists_dns(variables: str) -> bool:
    """Whether BIND finds `dns` among the variables. It overlooks one right after a length, as in `{?name:5,dns}`."""
    previous = ""
    for variable in variables.split(","):
        if variable.rstrip("*").partition(":")[0] == "dns" and ":" not in previous:
            return True
        previous = variable
    return False


def _check_apl(data: bytes) -> str | None:
    if all(item.is_valid for item in grammars.split_apl(data)):
        return None
    return "an address or its prefix is too long, or an address ends with a zero byte"


def _check_cert(data: bytes) -> str | None:
    if len(data) <= _CERT_HEAD.size:
        return "it has no certificate"
    return None


def _check_ipseckey(data: bytes) -> str | None:
    """Check that there is a key. RFC 4025 §2.4 allows a record without one, but BIND does not."""
    _, key = grammars.split_ipseckey(data)
    if not key:
        return "it has no public key"
    return None


def _check_hip(data: bytes) -> str | None:
    """Check that both required fields are there (RFC 8005 §5)."""
    tag_size, _, key_size = _HIP_HEAD.unpack_from(data)
    if not tag_size or not key_size:
        return "its host identity tag or its public key is empty"
    return None


def _check_wks(data: bytes) -> str | None:
    bitmap = data[_WKS_HEAD.size :]
    if len(bitmap) > _LONGEST_WKS_BITMAP:
        return "it lists a port above 65535"
    if bitmap.endswith(b"\0"):
        return "its bitmap ends with a zero byte"
    return None


def _check_x25(data: bytes) -> str | None:
    """Check the form of the PSDN address (RFC 1183 §3.1)."""
    address = data[1:]
    if not address.isdigit() or len(address) < 4:
        return "its address is not four or more digits"
    return None


def _check_null(data: bytes) -> str | None:
    return None if data else "it is empty"


def is_well_formed(rtype: int, data: bytes) -> bool:
    """Whether the RDATA has the fields of its type.

    Only a zone file's generic form or a transfer can give malformed RDATA, and its reader has warned of that.
    """
    if rtype in INTERPRETED:
        return True
    try:
        rdata.check(rtype, data)
    except TextError:
        return False
    return True


_BY_MNEMONIC = {
    "DNSKEY CDNSKEY": Rule(BIND, _check_dnskey),
    "KEY": Rule(BIND, _check_key),
    "RKEY": Rule(BIND, _check_rkey),
    "RRSIG": Rule(BIND, _check_rrsig),
    "SIG": Rule(BIND, _check_sig),
    "NSEC": Rule(BIND, _check_nsec),
    "NSEC3": Rule(BIND, _check_nsec3),
    "DLV TA": Rule(BIND, _check_like_ds),
    "ZONEMD": Rule(BIND, _check_zonemd),
    "NAPTR": Rule(BIND, _check_naptr),
    "SVCB HTTPS": Rule(BIND, _check_svcb),
    "LOC": Rule(BIND, loc.fault_in),
    "APL": Rule(BIND, _check_apl),
    "CERT": Rule(BIND, _check_cert),
    "IPSECKEY": Rule(BIND, _check_ipseckey),
    "HIP": Rule(BIND, _check_hip),
    "WKS": Rule(BIND, _check_wks),
    "X25": Rule(BIND, _check_x25),
    "NULL": Rule(KNOT, _check_null),
}
RULES = {rtypes.from_text(word): rule for words, rule in _BY_MNEMONIC.items() for word in words.split()}
