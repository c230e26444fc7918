from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.wire.records import Dnskey

_DIGESTS = {"1": 1, "sha1": 1, "2": 2, "sha256": 2, "4": 4, "sha384": 4}


class Form(StrEnum):
    RECORD = "record"
    REGISTRAR = "registrar"


def ds(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="Either file of a key pair, or a signed zone.", readable=False)
    ],
    digest: Annotated[
        list[str] | None,
        typer.Option(metavar="D", help="2 (SHA-256), 4 (SHA-384) or 1 (SHA-1). [default: 2, and 1 for a KEY]"),
    ] = None,
    origin: options.Origin = None,
    form: Annotated[Form, typer.Option("--format", help="Records, or the fields of a registrar's form.")] = Form.RECORD,
) -> None:
    """Print the DS records to give the parent zone.

    Example: rootward ds example.com.zone.signed
    """
    from rootward.keys.ds import ds_line

    digests = [_DIGESTS.get(word.lower().replace("-", ""), 0) for word in digest or ()]
    if not all(digests):
        raise typer.BadParameter("give 1, 2 or 4, or sha1, sha256 or sha384", param_hint="--digest")
    owner, keys, is_legacy = _keys_in(file, origin)
    for key in keys:
        for digest_type in digests or [1 if is_legacy else 2]:
            print(ds_line(owner, key, digest_type) if form is Form.RECORD else _fields(owner, key, digest_type))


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


def _keys_in(file: Path, origin: str | None) -> "tuple[bytes, list[Dnskey], bool]":
    """Of a zone: those in its CDNSKEY, or else its key-signing keys, or else whichever keys sign its DNSKEY RRset."""
    from rootward.cli import ignored_flags, output, zones
    from rootward.findings import files, signing
    from rootward.findings.errors import Error
    from rootward.keys import keyfiles
    from rootward.legacy.dialects import keys_in, recognise
    from rootward.signer.apex import zone_keys
    from rootward.signer.verify import key_set_signers
    from rootward.wire import rtypes

    if file.suffix.lower() in (".key", ".private") or (not file.exists() and Path(f"{file}.key").exists()):
        ignored_flags.of_ds_for_key_file(origin)
        key = keyfiles.read_public_key(file)
        if not key.dnskey.is_zone_key:
            raise Error(files.NOT_A_ZONE_KEY(path=file))
        return key.owner, [key.dnskey], key.is_key_record
    with output.workers(None) as workers:
        zone = zones.read_zone(file, origin, workers)
    if recognise(apex := zone.apex_node()) and (keys := [key for key in keys_in(apex) if key.is_zone_key]):
        return zone.apex.lower(), keys, True
    keys = [key for key in zone_keys(zone) if not key.is_revoked]
    keys = [key for key in keys if key.to_wire() in zone.apex_rdatas(rtypes.CDNSKEY)] or keys
    if not keys:
        raise Error(signing.ZONE_UNSIGNED(zone.origin, "DNSKEY"))
    return zone.apex.lower(), [key for key in keys if key.is_entry_point] or key_set_signers(zone, keys) or keys, False
