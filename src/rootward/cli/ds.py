import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.cli.ds_input import Found
    from rootward.wire.records import Dnskey

_DIGESTS = {"1": 1, "sha1": 1, "2": 2, "sha256": 2, "4": 4, "sha384": 4}


class Form(StrEnum):
    RECORD = "record"
    REGISTRAR = "registrar"


def ds(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="Either file of a key pair, DNSKEY records, or a signed zone.", readable=False
        ),
    ],
    digest: Annotated[
        list[str] | None,
        typer.Option(metavar="D", help="2 (SHA-256), 4 (SHA-384) or 1 (SHA-1). [default: 2, and 1 for a KEY]"),
    ] = None,
    origin: options.Origin = None,
    form: Annotated[Form, typer.Option("--format", help="Records, or the fields of a registrar's form.")] = Form.RECORD,
    keys: Annotated[
        Path | None,
        typer.Option(
            "--keys", "-K", metavar="DIR", help="The directory with the zone's history. [default: beside FILE]"
        ),
    ] = None,
    everything: Annotated[bool, typer.Option("--all", help="Also those that are not safe to submit now.")] = False,
) -> None:
    """Print the DS records to give the parent zone.

    Example: rootward ds example.com.zone.signed
    """
    from rootward.cli import ds_input, ignored_flags
    from rootward.keys.ds import ds_line

    digests = [_DIGESTS.get(word.lower().replace("-", ""), 0) for word in digest or ()]
    if not all(digests):
        raise typer.BadParameter("give 1, 2 or 4, or sha1, sha256 or sha384", param_hint="--digest")
    show = ds_line if form is Form.RECORD else _fields
    for found in ds_input.read(file, origin):
        ignores_history = everything or found.is_legacy
        if keys and ignores_history:
            ignored_flags.of_ds_without_history(everything)
        for key in found.keys if ignores_history else _safe_among(found, keys):
            for digest_type in digests or [1 if found.is_legacy else 2]:
                print(show(found.owner, key, digest_type))


def _safe_among(found: "Found", keys: Path | None) -> "list[Dnskey]":
    """Raises Error if there is none."""
    from rootward.cli import output, status
    from rootward.findings import rollover as faults
    from rootward.findings.errors import Error
    from rootward.keymgr import safe_ds
    from rootward.keymgr.key_directory import KeyDirectory
    from rootward.wire import names

    zone = names.to_text(found.owner)
    if found.asks_for_deletion:
        cause = "the zone asks its parent to delete the DS"
        raise Error(*(faults.DS_NOT_SAFE(zone, "DS", tag=key.tag, cause=cause) for key in found.keys))
    if keys:
        status.check_directory(keys)
    selection = safe_ds.select(
        found.keys, KeyDirectory(keys or found.usual_directory, found.owner), options.moment(None)
    )
    if selection is None:
        if len(found.keys) > 1 and not found.is_requested:
            output.print_findings([faults.DS_UNCERTAIN(zone, "DS")], sys.stderr)
        return found.keys
    if not selection.safe:
        raise Error(*selection.objections)
    output.print_findings([*(one.as_warning() for one in selection.objections), *selection.cautions], sys.stderr)
    return selection.safe


def _fields(owner: bytes, key: "Dnskey", digest_type: int) -> str:
    """Some registrars ask for the DS, and some for the key."""
    from rootward.keys.ds import DIGESTS, make_ds
    from rootward.wire import algorithm_numbers, fields, names

    rows = {
        "Domain": names.to_text(owner),
        "Key tag": key.tag,
        "Algorithm": f"{key.algorithm} ({algorithm_numbers.to_text(key.algorithm)})",
        "Digest type": f"{digest_type} ({DIGESTS[digest_type].replace('sha', 'SHA-')})",
        "Digest": fields.to_hex(make_ds(owner, key, digest_type).digest),
        "Flags": key.flags,
        "Protocol": key.protocol,
        "Public key": fields.to_base64(key.public_key),
    }
    return "".join(f"{label + ':':<13}{value}\n" for label, value in rows.items())
