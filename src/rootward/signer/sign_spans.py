"""The workers' share of signing: a run of nodes with its NSEC records, or a run of NSEC3 records."""

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.dnssec.denial_chain import Nsec3Entries, Nsec3Entry, is_unsigned_delegation, listed_types, own_data
from rootward.signer.rrsets import Plan, RRsetSigner
from rootward.wire import bitmaps, names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, owner_of, pack, unpack
from rootward.zone.spans import NodeRole, Span

_NSEC_TYPES = frozenset({rtypes.NSEC, rtypes.RRSIG})


class Denial(Struct, frozen=True):
    ttl: int
    parameters: Nsec3Param | None
    """None for NSEC."""
    opt_out: bool


class NodesJob(Struct, frozen=True):
    plan: Plan
    denial: Denial
    span: Span
    following: bytes
    """The name that the span's last NSEC points to."""
    earlier: dict[bytes, bytes]


class HashesJob(Struct, frozen=True):
    plan: Plan
    denial: Denial
    links: list[tuple[bytes, bytes]]
    """Each hash with its bitmap."""
    following: bytes
    earlier: dict[bytes, bytes]


class Signed(Struct):
    keys: list[bytes]
    packed: list[bytes]
    links: dict[bytes, Nsec3Entry]
    made: int
    kept: int
    first_expiration: int
    longest_ttl: int


def sign_nodes(job: NodesJob) -> Signed:
    signer, denial = RRsetSigner(job.plan), job.denial
    entries = [(key, data, standing) for key, node, standing, _ in job.span if (data := own_data(node))]
    visible = [(node, standing) for _, node, standing in entries if not standing.is_hidden]
    if denial.parameters:
        links = _nsec3_links(visible, job.span.apex, denial.parameters, opt_out=denial.opt_out)
    else:
        links = {}
        _add_nsec(visible, job.following, denial.ttl)
    for key, node, standing in entries:
        if not standing.is_hidden:
            signer.queue(node, standing.own_types, unpack(job.earlier[key]) if key in job.earlier else {})
    signer.flush()
    keys, packed = [key for key, _, _ in entries], [pack(node) for _, node, _ in entries]
    return Signed(keys, packed, links, signer.made, signer.kept, signer.first_expiration, signer.longest_ttl)


def _add_nsec(nodes: list[tuple[Node, NodeRole]], following: bytes, ttl: int) -> None:
    """RFC 4035 §2.3. Next names are in lower case, on which old and new validators agree (RFC 6840 §5.1)."""
    for node, standing in reversed(nodes):
        owner = owner_of(node)
        record = Nsec(following.lower(), listed_types(node, standing) | _NSEC_TYPES)
        node[rtypes.NSEC] = RRset(owner, rtypes.NSEC, ttl, (record.to_wire(),))
        following = owner


def _nsec3_links(
    nodes: list[tuple[Node, NodeRole]], apex: bytes, parameters: Nsec3Param, *, opt_out: bool
) -> dict[bytes, Nsec3Entry]:
    links = Nsec3Entries(apex, parameters)
    for node, standing in nodes:
        types = listed_types(node, standing)
        if not (opt_out and is_unsigned_delegation(types, standing)):
            links.add(owner_of(node), types, standing)
    return links.by_hash


def sign_hashes(job: HashesJob) -> Signed:
    """RFC 5155 §7.1."""
    signer, denial = RRsetSigner(job.plan), job.denial
    apex, parameters = job.plan.keyring.dnskeys.owner, denial.parameters or Nsec3Param()
    nodes: dict[bytes, Node] = {}
    next_hashes = [*(digest for digest, _ in job.links[1:]), job.following]
    for (digest, bitmap), following in zip(job.links, next_hashes, strict=True):
        owner = nsec3.hashed_owner(digest, apex)
        record = Nsec3(parameters, int(denial.opt_out), following, bitmaps.decode(bitmap))
        key = names.sort_key(owner)
        nodes[key] = node = {rtypes.NSEC3: RRset(owner, rtypes.NSEC3, denial.ttl, (record.to_wire(),))}
        signer.queue(node, node, unpack(job.earlier[key]) if key in job.earlier else {})
    signer.flush()
    return Signed(
        list(nodes),
        list(map(pack, nodes.values())),
        {},
        signer.made,
        signer.kept,
        signer.first_expiration,
        signer.longest_ttl,
    )
