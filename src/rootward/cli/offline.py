"""`rootward offline`: the three steps of signing with a KSK that has no network."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rootward.cli import options

if TYPE_CHECKING:
    from rootward.rollover.offline import Bundle
    from rootward.wire.rrset import RRset

offline = typer.Typer(
    no_args_is_help=True,
    help="Keep the KSK on a machine that has no network.\n\nExample: rootward offline request example.com.zone",
)


@offline.command()
def request(
    file: options.ZoneFile,
    origin: options.Origin = None,
    keys: options.KeysBesideFile = None,
    span: Annotated[
        str, typer.Option("--for", metavar="SPAN", help="How far ahead the KSK's signatures must last.")
    ] = "180d",
    target: options.Output = None,
    now: options.Now = None,
) -> None:
    """Write a request for the offline KSK to sign the key sets that the zone will need, and make their ZSKs.

    Example: rootward offline request example.com.zone --for 180d --output request.json
    """
    from rootward.cli import output, zones
    from rootward.keymgr.tasks import offline as task
    from rootward.keymgr.tasks.invalid_request import InvalidRequest
    from rootward.wire import times

    moment = options.moment(now)
    with options.usage_errors("--for"):
        end = moment + times.parse_span(span)
    with output.workers(None) as workers:
        zone = zones.read_zone(file, origin, workers)
    directory = keys or file.parent / "keys"
    output.print_findings(task.check_before_request(directory, zone), sys.stderr)
    with options.usage_errors(only=InvalidRequest):
        bundle = task.request(directory, zone, moment, end, is_real_time=now is None)
    with options.usage_errors():  # --for may lead to a date that cannot be shown.
        _write(bundle, target)


@offline.command()
def sign(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `offline request` wrote.", readable=False)],
    keys: options.KeyDirectory = Path("keys"),
    target: options.Output = None,
) -> None:
    """Sign a request with the KSK. It lists what it has signed: read that before the result leaves the machine.

    Example: rootward offline sign request.json --output signed.json
    """
    from rootward.keymgr.tasks import offline as task

    with task.reading(file) as bundle:
        _write(task.sign(keys, bundle), target)


@offline.command("import")
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="What `offline sign` wrote.", readable=False)],
    keys: options.KeyDirectory = Path("keys"),
    now: options.Now = None,
) -> None:
    """Check the KSK's signatures, and store them beside the keys.

    Example: rootward offline import signed.json
    """
    from rootward.cli import managed_zone, output
    from rootward.keymgr.tasks import offline as task
    from rootward.wire import names, times

    with task.reading(file) as bundle:
        apex = managed_zone.apex_of(bundle.zone, keys)
        task.import_signatures(keys, apex, bundle, options.moment(now), is_real_time=now is None)
        output.say(f"{names.to_text(apex)} can be signed until {times.describe_moment(bundle.end)}.")


def _write(bundle: "Bundle", path: Path | None) -> None:
    """List the bundle's RRsets for the operator, and write it to a file or to standard output."""
    from rootward.cli import output
    from rootward.files import write_atomically
    from rootward.keymgr.key_directory import encode
    from rootward.wire import names, times

    for entry, rrset, _ in bundle.rrsets():
        tags = ", ".join(map(str, _key_tags(rrset)))
        span = f"from {times.describe_moment(entry.start)} to {times.describe_moment(bundle.end)}"
        output.say(f"{names.to_text(rrset.owner)} {rrset.subject[1]} of keys {tags}, {span}")
    validity = times.describe_duration(bundle.validity)
    output.say(f"Each signature lasts {validity}, and the last one can start as late as the end of its period.")
    if path is None or path == options.STANDARD_STREAM:
        sys.stdout.buffer.write(encode(bundle))
    else:
        write_atomically(path, [encode(bundle)])


def _key_tags(rrset: "RRset") -> list[int]:
    from rootward.wire import rtypes
    from rootward.wire.records import Dnskey, Ds

    if rrset.rtype == rtypes.CDS:
        return [Ds.from_wire(data).key_tag for data in rrset.rdatas]
    return [Dnskey.from_wire(data).tag for data in rrset.rdatas]
