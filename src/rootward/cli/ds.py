"""`rootward ds`: print the DS records for the parent zone."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.findings.model import Finding
    from rootward.keymgr.tasks.ds import DsRecord
    from rootward.keymgr.tasks.ds_input import DsInput

_DIGEST_TYPES = {"1": 1, "sha1": 1, "2": 2, "sha256": 2, "4": 4, "sha384": 4}


class Form(StrEnum):
    """The values of --format."""

    RECORD = "record"
    REGISTRAR = "registrar"


def ds(
    context: typer.Context,
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE",
            help="A signed zone, either file of a key pair, or DNSKEY records; or - for standard input.",
            readable=False,
        ),
    ],
    digest: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TYPE",
            help="The digest type: 2 (SHA-256), 4 (SHA-384) or 1 (SHA-1). May be repeated. "
            "[default: 2, and 1 for an obsolete KEY record]",
        ),
    ] = None,
    origin: options.Origin = None,
    form: Annotated[
        Form, typer.Option("--format", help="Print DS records, or the fields that a registrar's form asks for.")
    ] = Form.RECORD,
    keys: Annotated[
        Path | None,
        typer.Option(
            "--keys",
            "-K",
            metavar="DIR",
            help="The key directory, whose history tells which DS is safe to submit. [default: beside FILE]",
        ),
    ] = None,
    include_unsafe: Annotated[
        bool, typer.Option("--all", help="Also print the DS records that are not safe to submit now.")
    ] = False,
    as_json: options.Json = False,
) -> None:
    """Print the DS records to give the parent zone.

    Example: rootward ds example.com.zone.signed
    """
    from rootward.cli import ignored_flags, output
    from rootward.keymgr.tasks.ds import ds_records

    digest_types = [_digest_type(word) for word in digest or ()]
    records: list[DsRecord] = []
    findings: list[Finding] = []
    with output.errors_as_json(as_json):
        source = _read(file, origin)
        findings += output.warn(source.warnings, as_json=as_json)
        ignored = ignored_flags.of_ds(context, source)
        for zone in source.zones:
            result = ds_records(
                zone, options.moment(None), digest_types=digest_types, directory=keys, include_unsafe=include_unsafe
            )
            findings += output.warn(result.warnings, as_json=as_json)
            records += result.records
            if not as_json:
                _print_text(result.records, form)
    if as_json:
        output.print_json(
            {
                "ok": True,
                "ds": [record.to_line() for record in records],
                "records": [_to_json(record) for record in records],
                "findings": output.findings_as_json(findings + ignored),
            }
        )


def _digest_type(word: str) -> int:
    digest_type = _DIGEST_TYPES.get(word.lower().replace("-", ""))
    if digest_type is None:
        raise typer.BadParameter("give 1, 2 or 4, or sha1, sha256 or sha384", param_hint="--digest")
    return digest_type


def _read(file: Path, origin: str | None) -> "DsInput":
    from rootward.cli import output
    from rootward.keymgr.tasks import ds_input

    apex = options.apex(origin)
    with output.workers(None) as workers:
        if file == options.STANDARD_STREAM:
            return ds_input.read_stream(sys.stdin.buffer, "<stdin>", apex, workers)
        return ds_input.read_file(file, apex, workers)


def _print_text(records: "list[DsRecord]", form: Form) -> None:
    for record in records:
        if form is Form.RECORD:
            print(record.to_line())
        else:
            print(_registrar_form(record))


def _registrar_form(record: "DsRecord") -> str:
    """The fields of both the DS and the key, since some registrars ask for each."""
    from rootward.keys.ds import DIGESTS
    from rootward.wire import algorithm_numbers, fields, names

    key = record.key
    digest_name = DIGESTS[record.digest_type].replace("sha", "SHA-")
    rows = {
        "Domain": names.to_text(record.owner),
        "Key tag": key.tag,
        "Algorithm": f"{key.algorithm} ({algorithm_numbers.to_text(key.algorithm)})",
        "Digest type": f"{record.digest_type} ({digest_name})",
        "Digest": fields.to_hex(record.digest),
        "Flags": key.flags,
        "Protocol": key.protocol,
        "Public key": fields.to_base64(key.public_key),
    }
    return "".join(f"{label + ':':<13}{value}\n" for label, value in rows.items())


def _to_json(record: "DsRecord") -> dict[str, object]:
    from rootward.cli import output
    from rootward.wire import fields, names

    return {
        "zone": names.to_text(record.owner),
        **output.key_as_json(record.key),
        "digest_type": record.digest_type,
        "digest": fields.to_hex(record.digest),
    }
