"""DS records (RFC 4034 §5.1.4, RFC 4509, RFC 6605)."""

import hashlib

from rootward.wire import names, rdata, rtypes
from rootward.wire.records import Dnskey, Ds

SHA1 = 1
SHA256 = 2
SHA384 = 4
DIGESTS = {SHA1: "sha1", SHA256: "sha256", SHA384: "sha384"}


def make_ds(owner: bytes, key: Dnskey, digest_type: int = SHA256) -> Ds:
    if digest_type not in DIGESTS:
        raise ValueError(f"{digest_type!r} is not a DS digest type; they are {', '.join(map(str, DIGESTS))}")
    digest = hashlib.new(DIGESTS[digest_type], owner.lower() + key.to_wire()).digest()
    return Ds(key.tag, key.algorithm, digest_type, digest)


def ds_matches(ds: Ds, owner: bytes, key: Dnskey) -> bool:
    """Whether the DS record is a digest of this key. A DS of an unknown digest type matches no key."""
    return ds.algorithm == key.algorithm and ds.digest_type in DIGESTS and ds == make_ds(owner, key, ds.digest_type)


def ds_line(owner: bytes, key: Dnskey, digest_type: int = SHA256) -> str:
    """The key's DS record, as a line of a zone file."""
    ds = make_ds(owner, key, digest_type)
    return f"{names.to_text(owner)} IN DS {rdata.to_text(rtypes.DS, ds.to_wire())}"
