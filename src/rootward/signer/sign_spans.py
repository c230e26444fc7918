"""A worker process's share of signing: a span of consecutive nodes with its NSEC records, or of NSEC3 records."""

from msgspec import Struct

from rootward.dnssec import nsec3
from rootward.dnssec.denial_chain import (
    Nsec3Entries,
    Nsec3Entry,
    is_unsigned_delegation,
    listed_types,
    without_dnssec_records,
)
from rootward.signer.rrsets import RRsetSigner, SigningContext
from rootward.wire import bitmaps, names, rtypes
from rootward.wire.records import Nsec, Nsec3, Nsec3Param
from rootward.wire.rrset import RRset
from rootward.zone.nodes import Node, owner_of, pack, unpack
from rootward.zone.spans import NodeRole, Span

_NSEC_TYPES = frozenset({rtypes.NSEC, rtypes.RRSIG})


class Denial(Struct, frozen=True):
    """How to build a zone's NSEC or NSEC3 chain."""

    ttl: int
    parameters: Nsec3Param | None
    """None for NSEC."""
    opt_out: bool


class NodesJob(Struct, frozen=True):
    """A span of nodes to sign."""

    context: SigningContext
    denial: Denial
    span: Span
    next_name: bytes
    """The name that the span's last NSEC points to."""
    earlier: dict[bytes, bytes]
    """The previous version's packed nodes in this span, by sort key."""


class Nsec3Job(Struct, frozen=True):
    """A span of the NSEC3 chain to build and sign."""

    context: SigningContext
    denial: Denial
    entries: list[tuple[bytes, bytes]]
    """Each hash with its type bitmap."""
    next_hash: bytes
    """The hash that the span's last NSEC3 points to."""
    earlier: dict[bytes, bytes]
    """The previous version's packed NSEC3 nodes in this span, by sort key."""


class SignedSpan(Struct):
    """The result of a job: the signed nodes, packed, and the signer's figures."""

    keys: list[bytes]
    packed: list[bytes]
    nsec3_entries: dict[bytes, Nsec3Entry]
    """What the NSEC3 chain must say of these nodes, by hash."""
    made: int
    kept: int
    first_expiration: int
    longest_ttl: int


def sign_nodes(job: NodesJob) -> SignedSpan:
    """Sign a span's nodes. They get their NSEC records here, while NSEC3 records are left to a second pass."""
    signer = RRsetSigner(job.context)
    denial = job.denial
    entries = []
    for key, node, role, _ in job.span:
        if unsigned_node := without_dnssec_records(node):
            entries.append((key, unsigned_node, role))

    in_chain = [(node, role) for _, node, role in entries if not role.is_hidden]
    if denial.parameters:
        nsec3_entries = _nsec3_entries(in_chain, job.span.apex, denial.parameters, opt_out=denial.opt_out)
    else:
        nsec3_entries = {}
        _add_nsec(in_chain, job.next_name, denial.ttl)

    for key, node, role in entries:
        if not role.is_hidden:
            earlier = unpack(job.earlier[key]) if key in job.earlier else {}
            signer.queue(node, role.own_types, earlier)
    signer.flush()
    keys = [key for key, _, _ in entries]
    packed = [pack(node) for _, node, _ in entries]
    return SignedSpan(
        keys, packed, nsec3_entries, signer.made, signer.kept, signer.first_expiration, signer.longest_ttl
    )


def _add_nsec(nodes: list[tuple[Node, NodeRole]], next_name: bytes, ttl: int) -> None:
    """Give each node its NSEC record (RFC 4035 §2.3).

    Next names are in lower case, on which old and new validators agree (RFC 6840 §5.1).
    """
    for node, role in reversed(nodes):
        owner = owner_of(node)
        record = Nsec(next_name.lower(), listed_types(node, role) | _NSEC_TYPES)
        node[rtypes.NSEC] = RRset(owner, rtypes.NSEC, ttl, (record.to_wire(),))
        next_name = owner


def _nsec3_entries(
    nodes: list[tuple[Node, NodeRole]], apex: bytes, parameters: Nsec3Param, *, opt_out: bool
) -> dict[bytes, Nsec3Entry]:
    """The names that need an NSEC3 record, by hash. Opt-out leaves out the unsigned delegations."""
    entries = Nsec3Entries(apex, parameters)
    for node, role in nodes:
        types = listed_types(node, role)
        if not (opt_out and is_unsigned_delegation(types, role)):
            entries.add(owner_of(node), types, role)
    return entries.by_hash


def sign_nsec3_records(job: Nsec3Job) -> SignedSpan:
    """Build and sign a span of the NSEC3 chain (RFC 5155 §7.1)."""
    signer = RRsetSigner(job.context)
    denial = job.denial
    apex = job.context.keyring.dnskeys.owner
    parameters = denial.parameters or Nsec3Param()
    next_hashes = [digest for digest, _ in job.entries[1:]]
    next_hashes.append(job.next_hash)

    nodes: dict[bytes, Node] = {}
    for (digest, bitmap), next_hash in zip(job.entries, next_hashes, strict=True):
        owner = nsec3.hashed_owner(digest, apex)
        record = Nsec3(parameters, int(denial.opt_out), next_hash, bitmaps.decode(bitmap))
        key = names.sort_key(owner)
        node = {rtypes.NSEC3: RRset(owner, rtypes.NSEC3, denial.ttl, (record.to_wire(),))}
        nodes[key] = node
        earlier = unpack(job.earlier[key]) if key in job.earlier else {}
        signer.queue(node, node, earlier)
    signer.flush()
    packed = list(map(pack, nodes.values()))
    return SignedSpan(list(nodes), packed, {}, signer.made, signer.kept, signer.first_expiration, signer.longest_ttl)
