"""`rootward verify-proof`: validate a saved answer offline."""

from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options

_IN_A_DIALECT = "a proof (RFC 9102) is a chain of DNSKEY and RRSIG records; use `rootward lookup --dialect` instead."


def verify_proof(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A proof that `lookup --proof` wrote.", readable=False)],
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name that the proof must answer for.")],
    rdtype: Annotated[str, typer.Argument(metavar="[TYPE]", help="The record type.")] = "A",
    anchor: options.Anchors = None,
    require_secure: options.RequireSecure = False,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.NoDialect = None,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Check a saved answer and its chain of trust (RFC 9102), with no network.

    Example: rootward verify-proof caa.proof example.com CAA
    """
    from rootward.cli import answers
    from rootward.client import assembly
    from rootward.dnssec import anchors
    from rootward.keys.policy import POLICIES
    from rootward.legacy.zone_anchors import read_modern
    from rootward.resolver import proofs
    from rootward.wire import rtypes
    from rootward.wire.message import MAX_SIZE

    if dialect:
        raise typer.BadParameter(_IN_A_DIALECT, param_hint="--dialect")
    with options.usage_errors():
        owner = assembly.name_of(name)
        rtype = rtypes.for_question(rdtype)
    moment = options.moment(now)
    trusted = read_modern(anchor or None, moment, _IN_A_DIALECT)
    with file.open("rb") as stream:
        rrsets = proofs.decode(stream.read(2 * MAX_SIZE))
    policy = POLICIES[algorithm_policy]
    proof = proofs.Proof(rrsets, anchors.by_zone(trusted, policy), policy, moment)
    resolution = proof.resolve(owner, rtype)
    resolution = resolution.with_findings(*anchors.unusable(trusted, policy))
    answers.conclude(resolution, owner, rtype, None, as_json=as_json, require_secure=require_secure)
