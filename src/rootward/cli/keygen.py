import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rootward.cli import options


class Role(StrEnum):
    CSK = "csk"
    KSK = "ksk"
    ZSK = "zsk"
    HOST = "host"
    USER = "user"


def keygen(
    context: typer.Context,
    name: Annotated[
        str,
        typer.Argument(metavar="NAME", help="The zone, the host, or the user by email address."),
    ],
    algorithm: Annotated[
        str | None,
        typer.Option("--algorithm", "-a", metavar="A", help="A name or a number. [default: ECDSAP256SHA256]"),
    ] = None,
    role: Annotated[
        Role, typer.Option(help="Combined, key-signing or zone-signing; host and user are for SIG(0).")
    ] = Role.CSK,
    keys: options.KeyDirectory = Path("keys"),
    hsm: Annotated[
        str | None, typer.Option(metavar="URI", help="A PKCS#11 token to make it in, or a key there to use.")
    ] = None,
    bits: Annotated[int | None, typer.Option(metavar="N", help="The size of an RSA key. [default: 2048]")] = None,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    dialect: options.Dialect = None,
    signatory: Annotated[
        int,
        typer.Option(min=0, max=15, metavar="N", help="In rfc2065: over 0, the key may sign its own name's records."),
    ] = 0,
    now: options.Now = None,
) -> None:
    """Make a key pair in BIND's format.

    It prints the path of the public file. With --dialect, --algorithm may be a private algorithm's OID or domain name.

    Example: rootward keygen example.com --algorithm ED25519
    """
    from rootward.cli import ignored_flags, output
    from rootward.findings import signing as faults
    from rootward.keys import keyfiles, mailboxes, old_keys
    from rootward.keys.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
    from rootward.keys.policy import POLICIES, describe_algorithm
    from rootward.legacy import keyring
    from rootward.legacy.dialects import Dialect
    from rootward.wire import algorithm_numbers, names

    if hsm and (dialect or role in (Role.HOST, Role.USER)):
        raise typer.BadParameter("only a modern zone key can be in a token", param_hint="--hsm")
    if signatory and not dialect:
        raise typer.BadParameter("it needs --dialect rfc2065", param_hint="--signatory")
    with options.usage_errors():
        owner = mailboxes.owner_of_key(name, role)
        moment, old = options.moment(now), dialect and Dialect(dialect)
        usual = old_keys.DEFAULT_ALGORITHMS[old] if old else DEFAULT_ALGORITHM
        existing = _algorithm_in_token(hsm)
        chosen = old_keys.algorithm_named(algorithm, dialect) if algorithm else existing or usual
        if old:
            key = keyring.create_key(keys, owner, chosen, role, moment, old, bits=bits, signatory=signatory)
        else:
            key = keyfiles.create_key(keys, owner, int(chosen), role, moment, bits=bits, hsm=hsm)
    path, zone, kind = key.save(keys), names.to_text(key.owner), describe_algorithm(key.dnskey)
    if bits is not None and existing:
        output.say("--bits was not used: the key was in the token already.")
    elif bits is not None and not old and ALGORITHMS[key.algorithm].modulus_bits(key.dnskey.public_key) is None:
        output.say(f"--bits was not used: every {algorithm_numbers.to_text(key.algorithm)} key has the same size.")
    if not old and not POLICIES[algorithm_policy].allows(key.dnskey):
        output.print_findings([faults.ALGORITHM_OUTDATED(zone, "DNSKEY", tag=key.tag, algorithm=kind)], sys.stderr)
    ignored_flags.of_keygen(context, key)
    what = f"{role} key" if role in (Role.HOST, Role.USER) else "zone key" if old else role.upper()
    output.say(f"Made the {what} {key.tag} ({kind}) for {zone} Keep its .private file secret, and back it up.")
    print(path)


def _algorithm_in_token(uri: str | None) -> int | None:
    """The algorithm of the key that --hsm names, if it names one."""
    if not uri:
        return None
    from rootward.keys import hsm

    return hsm.algorithm_of(uri)
