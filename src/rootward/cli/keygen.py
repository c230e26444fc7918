"""`rootward keygen`: make a key pair."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.findings.model import Finding
    from rootward.keymgr.tasks.keygen import KeyRequest, NewKey


class Role(StrEnum):
    """The values of --role."""

    CSK = "csk"
    KSK = "ksk"
    ZSK = "zsk"
    HOST = "host"
    USER = "user"


_SIG0_ROLES = (Role.HOST, Role.USER)


def keygen(
    context: typer.Context,
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="The key's owner: a zone, a host, or a user's email address.")
    ],
    algorithm: Annotated[
        str | None,
        typer.Option(
            "--algorithm",
            "-a",
            metavar="ALGORITHM",
            help="The key's algorithm, by name or number. [default: ECDSAP256SHA256]",
        ),
    ] = None,
    role: Annotated[
        Role,
        typer.Option(
            help="What the key signs: a whole zone (csk), its DNSKEY RRset (ksk), its other records (zsk), "
            "or messages by SIG(0) (host, user)."
        ),
    ] = Role.CSK,
    keys: options.KeyDirectory = Path("keys"),
    hsm: Annotated[
        str | None,
        typer.Option(metavar="URI", help="The PKCS#11 URI of a token to make the key in, or of a key there to use."),
    ] = None,
    bits: Annotated[int | None, typer.Option(metavar="N", help="The size of an RSA key. [default: 2048]")] = None,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.Dialect = None,
    signatory: Annotated[
        int,
        typer.Option(
            min=0,
            max=15,
            metavar="N",
            help="The signatory field, for --dialect rfc2065. Above 0, the key may sign its own name's records.",
        ),
    ] = 0,
    now: options.Now = None,
    as_json: options.Json = False,
) -> None:
    """Make a key pair in BIND's format.

    It prints the path of the .key file. With --dialect, --algorithm may be a private algorithm's OID or domain name.

    Example: rootward keygen example.com --algorithm ED25519
    """
    from rootward.cli import ignored_flags, output
    from rootward.keymgr.tasks.invalid_request import InvalidRequest
    from rootward.keymgr.tasks.keygen import KeyRequest, make_key
    from rootward.keys.policy import POLICIES

    if hsm and (dialect or role in _SIG0_ROLES):
        raise typer.BadParameter("only a modern zone key can be in a token", param_hint="--hsm")
    if signatory and not dialect:
        raise typer.BadParameter("it needs --dialect rfc2065", param_hint="--signatory")
    request = KeyRequest(
        name=name,
        role=role,
        algorithm=algorithm,
        bits=bits,
        hsm=hsm,
        dialect=options.dialect(dialect),
        signatory=signatory,
        algorithm_policy=POLICIES[algorithm_policy],
    )
    with output.errors_as_json(as_json), options.usage_errors(only=InvalidRequest):
        new_key = make_key(keys, request, options.moment(now))

    if bits is not None:
        _explain_unused_bits(request, new_key)
    findings = output.warn(new_key.warnings, as_json=as_json)
    findings += ignored_flags.of_keygen(context, new_key.key)
    if as_json:
        _print_json(request, new_key, findings)
    else:
        _print_text(request, new_key)


def _explain_unused_bits(request: "KeyRequest", new_key: "NewKey") -> None:
    from rootward.cli import output
    from rootward.keys.algorithms import ALGORITHMS
    from rootward.wire import algorithm_numbers

    key = new_key.key
    if new_key.was_in_token:
        output.say("--bits was not used: the key was in the token already.")
    elif not request.dialect and ALGORITHMS[key.algorithm].modulus_bits(key.dnskey.public_key) is None:
        output.say(f"--bits was not used: every {algorithm_numbers.to_text(key.algorithm)} key has the same size.")


def _kind_of_key(request: "KeyRequest") -> str:
    if request.role in _SIG0_ROLES:
        return f"{request.role} key"
    if request.dialect:
        return "zone key"
    return request.role.upper()


def _print_text(request: "KeyRequest", new_key: "NewKey") -> None:
    from rootward.cli import output
    from rootward.keys.policy import describe_algorithm
    from rootward.wire import names

    key = new_key.key
    description = f"{_kind_of_key(request)} {key.tag} ({describe_algorithm(key.dnskey)})"
    output.say(f"Made the {description} for {names.to_text(key.owner)} Keep its .private file secret, and back it up.")
    print(new_key.path)


def _print_json(request: "KeyRequest", new_key: "NewKey", findings: "list[Finding]") -> None:
    """Print only what is public. A token's URI is left out too, since it can hold a PIN."""
    from rootward.cli import output
    from rootward.keys.key_search import pair_of
    from rootward.wire import names

    output.print_json(
        {
            "name": names.to_text(new_key.key.owner),
            "ok": True,
            "role": _kind_of_key(request).removesuffix(" key"),
            **output.key_as_json(new_key.key.dnskey),
            "key_file": str(new_key.path),
            "private_file": str(pair_of(new_key.path).private),
            "findings": output.findings_as_json(findings),
        }
    )
