"""The named faults that a zone of the lab can have. A few of them are variants of a healthy zone."""

from collections.abc import Callable
from typing import NamedTuple

from msgspec import structs

from rootward.keys import ds
from rootward.keys.key import Key, generate
from rootward.lab.site import ECDSAP256SHA256, NO_EDNS, NO_TCP, Site, edited
from rootward.wire import names, rtypes
from rootward.wire.records import Nsec, Nsec3Param, Rrsig
from rootward.wire.rrset import RRset
from rootward.wire.times import DAY

_INFRASTRUCTURE_TYPES = frozenset({rtypes.SOA, rtypes.NS, rtypes.DNSKEY, rtypes.NSEC})
_RSASHA1 = 5
_ED25519 = 15


class Fault(NamedTuple):
    """One recipe for a zone."""

    make: Callable[[Site], None]
    """Changes the site. If it gives the servers no zone, the zone is then signed and served as usual."""
    about: str
    code: str | None
    """The code of the finding that `explain` leads with. None if the zone is healthy."""


FAULTS: dict[str, Fault] = {}


def _fault(name: str, about: str, code: str | None = None) -> Callable[[Callable[[Site], None]], None]:
    """A decorator that adds its function to FAULTS."""

    def register(make: Callable[[Site], None]) -> None:
        FAULTS[name] = Fault(make, about, code)

    return register


def _change_data(site: Site, change: Callable[[RRset], RRset | None]) -> None:
    """Serve the signed zone, with `change` applied to every signed RRset but SOA, NS, DNSKEY and NSEC."""

    def changed(rrset: RRset) -> RRset | None:
        if rrset.rtype in _INFRASTRUCTURE_TYPES or not rrset.signatures:
            return rrset
        return change(rrset)

    site.serve(edited(site.signed(), changed))


def _change_nsec(site: Site, change: Callable[[bytes, Nsec], Nsec]) -> None:
    """Serve the signed zone, with every NSEC record changed and then validly signed."""

    def changed(rrset: RRset) -> RRset:
        if rrset.rtype != rtypes.NSEC:
            return rrset
        record = change(rrset.owner, Nsec.from_wire(rrset.rdatas[0]))
        return site.signed_again(structs.replace(rrset, rdatas=(record.to_wire(),)))

    site.serve(edited(site.signed(), changed))


@_fault("healthy", "signed with one key and NSEC")
def _healthy(site: Site) -> None:
    site.serve(site.signed())


@_fault("nsec3", "signed with a KSK, a ZSK and NSEC3")
def _nsec3(site: Site) -> None:
    site.keys.append(site.new_key())
    site.serve(site.signed(nsec3=Nsec3Param()))


@_fault("rollover", "six keys, in the middle of an algorithm rollover")
def _rollover(site: Site) -> None:
    for role, algorithm, is_idle in (
        ("zsk", ECDSAP256SHA256, False),
        ("zsk", ECDSAP256SHA256, True),
        ("ksk", _ED25519, False),
        ("zsk", _ED25519, False),
        ("zsk", _ED25519, True),
    ):
        site.keys.append(site.new_key(role, algorithm, is_idle=is_idle))


@_fault("unsigned", "not signed, and has no DS", "unsigned-delegation")
def _unsigned(site: Site) -> None:
    site.ds = []
    site.serve(site.unsigned())


@_fault("expired", "its signatures have expired", "signature-expired")
def _expired(site: Site) -> None:
    site.serve(site.signed(shift=-17 * DAY))


@_fault("not-yet-valid", "its signatures start in two days", "signature-not-yet-valid")
def _not_yet_valid(site: Site) -> None:
    site.serve(site.signed(shift=2 * DAY))


@_fault("bad-signature", "the signatures over its data are wrong", "signature-invalid")
def _bad_signature(site: Site) -> None:
    def flip_last_bit(rrset: RRset) -> RRset:
        return rrset.signed_by(tuple(data[:-1] + bytes([data[-1] ^ 1]) for data in rrset.signatures))

    _change_data(site, flip_last_bit)


@_fault("no-signature", "its data has no signatures", "signature-missing")
def _no_signature(site: Site) -> None:
    _change_data(site, lambda rrset: rrset.signed_by(()))


@_fault("wrong-ds", "its DS is of a key that it does not have", "anchor-mismatch")
def _wrong_ds(site: Site) -> None:
    site.ds = [site.new_key("ksk").ds()]


@_fault("no-dnskey", "not signed, but has a DS", "dnskey-missing")
def _no_dnskey(site: Site) -> None:
    site.serve(site.unsigned())


@_fault("missing-algorithm", "one of its two algorithms does not sign its data", "algorithm-missing")
def _missing_algorithm(site: Site) -> None:
    def drop_ed25519(rrset: RRset) -> RRset:
        return rrset.signed_by(tuple(data for data in rrset.signatures if Rrsig.from_wire(data).algorithm != _ED25519))

    site.keys.append(site.new_key("ksk", _ED25519))
    _change_data(site, drop_ed25519)


@_fault("colliding-tags", "two of its keys share a tag", "key-tag-collision")
def _colliding_tags(site: Site) -> None:
    by_tag: dict[int, Key] = {}
    key = site.new_key(is_idle=True)
    while key.tag not in by_tag:
        by_tag[key.tag] = key
        key = site.new_key(is_idle=True)
    site.keys += [by_tag[key.tag], key]


@_fault("old-algorithm", "signed with RSASHA1", "algorithm-outdated")
def _old_algorithm(site: Site) -> None:
    site.keys = [generate(site.apex, _RSASHA1, "ksk", site.now, bits=1024)]


@_fault("old-digest", "its DS uses SHA-1", "digest-outdated")
def _old_digest(site: Site) -> None:
    site.ds = [site.keys[0].ds(ds.SHA1)]


@_fault("nsec3-iterations", "its NSEC3 has a salt and 20 iterations", "nsec3-parameters")
def _nsec3_iterations(site: Site) -> None:
    site.serve(site.signed(nsec3=Nsec3Param(iterations=20, salt=b"salt")))


@_fault("no-proof", "it has no NSEC records", "proof-missing")
def _no_proof(site: Site) -> None:
    site.serve(edited(site.signed(), lambda rrset: None if rrset.rtype == rtypes.NSEC else rrset))


@_fault("wrong-proof", "its NSEC records cover no name", "proof-invalid")
def _wrong_proof(site: Site) -> None:
    _change_nsec(site, lambda owner, record: Nsec(names.child(b"\0", owner.lower()), record.types))


@_fault("bad-bitmap", "its NSEC records deny types that exist", "bitmap-denies-type")
def _bad_bitmap(site: Site) -> None:
    kept_types = _INFRASTRUCTURE_TYPES | {rtypes.RRSIG, rtypes.DS}
    _change_nsec(site, lambda _, record: Nsec(record.next_name, record.types & kept_types))


@_fault("keys-differ", "each server has a ZSK that the other lacks", "servers-disagree-keys")
def _keys_differ(site: Site) -> None:
    site.served = [site.signed([*site.keys, site.new_key()]) for _ in site.addresses]


@_fault("stale-server", "one server has an old version, which has expired", "servers-disagree-signatures")
def _stale_server(site: Site) -> None:
    site.served = [site.signed(serial="increment"), site.signed(shift=-17 * DAY)]


@_fault("serials-differ", "one server is a version behind", "servers-disagree-serial")
def _serials_differ(site: Site) -> None:
    site.served = [site.signed(serial="increment"), site.signed()]


@_fault("lame", "one server refuses to answer for it", "server-lame")
def _lame(site: Site) -> None:
    site.served = [site.signed(), None]


@_fault("ns-differ", "its parent lists only one of its servers", "ns-sets-differ")
def _ns_differ(site: Site) -> None:
    site.unlisted = 1


@_fault("no-tcp", "one server has no TCP", "tcp-broken")
def _no_tcp(site: Site) -> None:
    site.addresses[-1] = NO_TCP


@_fault("no-edns", "one server answers FORMERR to EDNS", "edns-broken")
def _no_edns(site: Site) -> None:
    site.addresses[-1] = NO_EDNS


@_fault("too-large", "its keys do not fit a datagram", "too-large-for-udp")
def _too_large(site: Site) -> None:
    for _ in range(14):
        site.keys.append(site.new_key(is_idle=True))


@_fault("no-ds", "signed, but has no DS", "ds-missing")
def _no_ds(site: Site) -> None:
    site.ds = []


@_fault("cds-ignored", "its parent has not followed its CDS", "cds-not-followed")
def _cds_ignored(site: Site) -> None:
    site.ds = [site.keys[0].ds()]
    site.keys.append(site.new_key("ksk"))
    site.extra += site.keys[-1].ds().replace(" IN DS ", " 300 CDS ") + "\n"
