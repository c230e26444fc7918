"""The options that several commands share."""

import contextlib
import time
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

if TYPE_CHECKING:
    from rootward.transaction.credentials import Credentials

Value = TypeVar("Value")


class Policy(StrEnum):
    CURRENT = "current"
    SHA1 = "sha1"
    HISTORIC = "historic"


class Generation(StrEnum):
    RFC2065 = "rfc2065"
    RFC2535 = "rfc2535"


Dialect = Annotated[Generation | None, typer.Option(help="Use KEY, SIG and NXT, as that early generation did.")]
NoDialect = Annotated[Generation | None, typer.Option(hidden=True)]
"""For a command that takes the flag only to say why it cannot work."""
ZoneFile = Annotated[Path, typer.Argument(metavar="FILE", help="A zone file, or - for standard input.", readable=False)]
Origin = Annotated[
    str | None, typer.Option("--origin", "-o", metavar="NAME", help="The zone's name, if the file does not show it.")
]
Now = Annotated[str | None, typer.Option(metavar="TIME", help="Judge time as of YYYYMMDDHHMMSS or ISO 8601, in UTC.")]
Json = Annotated[bool, typer.Option("--json", help="Write the result as JSON.")]
Jobs = Annotated[
    int | None, typer.Option("--jobs", "-j", min=1, metavar="N", help="Processes to use. [default: all cores]")
]
AlgorithmPolicy = Annotated[Policy, typer.Option(help="Which algorithms are trusted.")]
Anchors = Annotated[
    list[Path] | None,
    typer.Option(
        "--anchor",
        metavar="FILE",
        help="Trusted DS or DNSKEY records, BIND's trust-anchors, or IANA's XML. FILE#ZONE names the zone of "
        "`dig +short` output. May be repeated.",
    ),
]
Listen = Annotated[
    list[str] | None,
    typer.Option(metavar="ADDR:PORT", help="Where to answer; after tls:// or https://, encrypted. May be repeated."),
]
TlsCa = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The certificate authorities to trust. [default: the system's]")
]
TlsCert = Annotated[Path | None, typer.Option(metavar="FILE", help="Our own certificate, followed by its chain.")]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="Its private key, if that is in another file.")]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Processes that answer. [default: 1]")]
State = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The server's state directory. [default: usually ~/.local/state/rootward]"),
]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings. Flags override it.")]
Check = Annotated[bool, typer.Option("--check", help="Check the settings, and exit.")]
Metrics = Annotated[str | None, typer.Option(metavar="ADDR:PORT", help="Where to give /metrics and /health.")]
OptionalPolicy = Annotated[Policy | None, typer.Option(help="Which algorithms are trusted. [default: current]")]
ZoneOutput = Annotated[
    Path | None, typer.Option("--output", "-f", metavar="FILE", help="Where to write. [default: standard output]")
]
KeyDirectory = Annotated[Path, typer.Option("--keys", "-K", metavar="DIR", help="The directory for keys.")]
ZoneName = Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")]
Question = Annotated[list[str], typer.Argument(metavar="NAME [TYPE] [@SERVER]", help="The type defaults to A.")]
RequireSecure = Annotated[bool, typer.Option("--require-secure", help="Fail on an insecure answer too.")]
HostKey = Annotated[Path | None, typer.Option(metavar="FILE", help="A key with which to sign responses, by SIG(0).")]
SignResponsesTo = Annotated[
    list[str] | None, typer.Option(metavar="CIDR", help="Clients whose every response is signed. May be repeated.")
]
Key = Annotated[Path | None, typer.Option("--key", "-k", metavar="FILE", help="A SIG(0) or TSIG key to sign with.")]
ServerKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The KEY that must have signed each response.")]
RootHints = Annotated[Path | None, typer.Option(metavar="FILE", help="The root's servers, as in named.root.")]
UpstreamPort = Annotated[
    int | None, typer.Option(min=1, max=65535, metavar="PORT", help="Of the name servers when iterating. [default: 53]")
]


@contextlib.contextmanager
def usage_errors(option: str | None = None) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        from rootward.findings.model import printable
        from rootward.findings.secrecy import redacted

        raise typer.BadParameter(printable(redacted(str(error))), param_hint=option) from None


def parsed(parse: Callable[[str], Value], text: str | None, option: str) -> Value | None:
    with usage_errors(option):
        return None if text is None else parse(text)


def question_and_servers(words: list[str]) -> tuple[list[str], list[str]]:
    question = [word for word in words if not word.startswith("@")]
    if unmarked := [word for word in question[1:] if "." in word or ":" in word]:
        raise typer.BadParameter(f"give one name, and write a server with an @, as in {'@' + unmarked[0]!a}")
    if len(question) not in (1, 2):
        raise typer.BadParameter("give a name, and at most one type")
    if question[0].lower().startswith(("http://", "https://", "tls://")):
        raise typer.BadParameter("give a domain name, not a URL; a server's URL takes an @ before it")
    return [*question, "A"][:2], [word[1:] for word in words if word.startswith("@")]


def moment(text: str | None) -> int:
    from rootward.wire import times

    given = parsed(times.parse_moment, text, "--now")
    return int(time.time()) if given is None else given


def running_clock(text: str | None) -> Callable[[], float]:
    """One that starts at --now."""
    offset = moment(text) - time.time()
    return time.time if text is None else lambda: time.time() + offset


def credentials(key: Path | None, server_key: Path | None, dialect: Generation | None) -> "Credentials":
    from rootward.legacy.transactions import form_of
    from rootward.transaction import credentials

    form = form_of(dialect)
    own = credentials.read_signing(key, form) if key else None
    with usage_errors("--server-key"):
        return credentials.choose(own, server_key, form)
