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
    name: Annotated[str, typer.Argument(metavar="NAME", help="The name of the zone, the host or the user.")],
    algorithm: Annotated[
        str, typer.Option("--algorithm", "-a", metavar="A", help="A name or a number.")
    ] = "ECDSAP256SHA256",
    role: Annotated[
        Role, typer.Option(help="Combined, key-signing or zone-signing; host and user are for SIG(0).")
    ] = Role.CSK,
    keys: Annotated[Path, typer.Option("--keys", "-K", metavar="DIR", help="The folder for keys.")] = Path("keys"),
    bits: Annotated[int | None, typer.Option(metavar="N", help="The size of an RSA key. [default: 2048]")] = None,
    algorithm_policy: options.AlgorithmPolicy = options.Policy.CURRENT,
    now: options.Now = None,
) -> None:
    """Make a key pair in BIND's format.

    It prints the path of the public file.

    Example: rootward keygen example.com --algorithm ED25519
    """
    from rootward.cli import output
    from rootward.findings import signing as faults
    from rootward.keys import keyfiles
    from rootward.keys.policy import POLICIES, describe_algorithm
    from rootward.wire import algorithm_numbers, names

    with options.usage_errors():
        owner, number = names.from_text(name), algorithm_numbers.from_text(algorithm)
        key = keyfiles.create_key(keys, owner, number, role, options.moment(now), bits=bits)
    path, zone, kind = key.save(keys), names.to_text(key.owner), describe_algorithm(key.dnskey)
    if not POLICIES[algorithm_policy].allows(key.dnskey):
        output.print_findings([faults.ALGORITHM_OUTDATED(zone, "DNSKEY", tag=key.tag, algorithm=kind)], sys.stderr)
    what = role.upper() if key.dnskey.is_zone_key else f"{role} key"
    output.say(f"Made the {what} {key.tag} ({kind}) for {zone} Keep its .private file secret, and back it up.")
    print(path)
