"""The options that several commands share, and the parsing of their values."""

import contextlib
import time
from collections.abc import Callable, Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple, TypeVar

import typer

if TYPE_CHECKING:
    from rootward.legacy import dialects
    from rootward.transaction.credentials import Credentials

Value = TypeVar("Value")

STANDARD_STREAM = Path("-")
"""In the place of a file, standard input or standard output."""


class Policy(StrEnum):
    """The values of --algorithm-policy."""

    CURRENT = "current"
    SHA1 = "sha1"
    HISTORIC = "historic"


class Generation(StrEnum):
    """The values of --dialect."""

    RFC2065 = "rfc2065"
    RFC2535 = "rfc2535"


# For any command.

Now = Annotated[
    str | None, typer.Option(metavar="TIME", help="Act as if it were this time: YYYYMMDDHHMMSS or ISO 8601, in UTC.")
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Dialect = Annotated[
    Generation | None, typer.Option(help="Use an obsolete generation of DNSSEC, with KEY, SIG and NXT records.")
]
NoDialect = Annotated[Generation | None, typer.Option(hidden=True)]
"""For a command that takes the flag only to say why it cannot work."""
_POLICY_HELP = "Which algorithms are accepted: those in use today, SHA-1 too, or all historic ones."
AlgorithmPolicy = Annotated[Policy, typer.Option(help=_POLICY_HELP)]
OptionalPolicy = Annotated[Policy | None, typer.Option(help=f"{_POLICY_HELP} [default: current]")]
Anchors = Annotated[
    list[Path] | None,
    typer.Option(
        "--anchor",
        metavar="FILE",
        help="A file of trust anchors: DS or DNSKEY records, BIND's trust-anchors, or IANA's XML. For the output of "
        "`dig +short`, name the zone as FILE#ZONE. May be repeated.",
    ),
]

# For zones and keys.

ZoneFile = Annotated[Path, typer.Argument(metavar="FILE", help="A zone file, or - for standard input.", readable=False)]
ZoneName = Annotated[str, typer.Argument(metavar="ZONE", help="The zone's name.")]
Origin = Annotated[
    str | None, typer.Option("--origin", "-o", metavar="NAME", help="The zone's name, if the file does not show it.")
]
Output = Annotated[
    Path | None, typer.Option("--output", "-f", metavar="FILE", help="The file to write. [default: standard output]")
]
KeyDirectory = Annotated[Path, typer.Option("--keys", "-K", metavar="DIR", help="The key directory.")]
KeysBesideFile = Annotated[
    Path | None, typer.Option("--keys", "-K", metavar="DIR", help="The key directory. [default: keys, beside FILE]")
]
Jobs = Annotated[
    int | None, typer.Option("--jobs", "-j", min=1, metavar="N", help="How many processes to use. [default: all cores]")
]

# For clients.

Question = Annotated[
    list[str],
    typer.Argument(metavar="NAME [TYPE] [@SERVER]", help="The name, the record type (A by default), and whom to ask."),
]
RequireSecure = Annotated[
    bool, typer.Option("--require-secure", help="Exit with 1 for an insecure (unsigned) answer too.")
]
Key = Annotated[
    Path | None, typer.Option("--key", "-k", metavar="FILE", help="A TSIG or SIG(0) key with which to sign requests.")
]
ServerKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The server's KEY record, which must sign each response by SIG(0).")
]
RootHints = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A file like named.root, to replace the built-in root servers.")
]
UpstreamPort = Annotated[
    int | None,
    typer.Option(
        min=1, max=65535, metavar="PORT", help="The port on which to ask authoritative servers. [default: 53]"
    ),
]
TlsCa = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The certificate authorities to trust. [default: the system's]")
]
TlsCert = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The TLS certificate to present, followed by its chain.")
]
TlsKey = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The private key of --tls-cert, if it is in a separate file.")
]

# For the daemons.

_LISTEN = "An address to listen on. May be repeated. Put tls:// before it for DNS over TLS"
Listen = Annotated[list[str] | None, typer.Option(metavar="ADDR:PORT", help=f"{_LISTEN}.")]
RecursorListen = Annotated[
    list[str] | None, typer.Option(metavar="ADDR:PORT", help=f"{_LISTEN}, or https:// for DNS over HTTPS.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many processes answer queries. [default: 1]")
]
State = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The server's state directory. [default: usually ~/.local/state/rootward]"),
]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings. Flags override it.")]
ServerConfig = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The server's settings, from which to find its state directory.")
]
Check = Annotated[bool, typer.Option("--check", help="Check the settings, and exit.")]
Metrics = Annotated[
    str | None, typer.Option(metavar="ADDR:PORT", help="An address on which to serve /metrics and /health over HTTP.")
]
HostKey = Annotated[Path | None, typer.Option(metavar="FILE", help="A SIG(0) key with which to sign responses.")]
SignResponsesTo = Annotated[
    list[str] | None,
    typer.Option(metavar="CIDR", help="Clients to whom every response is signed with --host-key. May be repeated."),
]


@contextlib.contextmanager
def usage_errors(option: str | None = None, *, only: type[ValueError] = ValueError) -> Iterator[None]:
    """Report a ValueError in the block as wrong usage, of `option` if that is named, with any secret left out."""
    try:
        yield
    except only as error:
        from rootward.findings.model import printable
        from rootward.findings.secrecy import redacted

        raise typer.BadParameter(printable(redacted(str(error))), param_hint=option) from None


def parsed(parse: Callable[[str], Value], text: str | None, option: str) -> Value | None:
    """The value of an option, or None if it was not given."""
    if text is None:
        return None
    with usage_errors(option):
        return parse(text)


def apex(origin: str | None) -> bytes | None:
    """The value of --origin."""
    from rootward.wire import names

    return parsed(names.from_text, origin, "--origin")


def dialect(generation: Generation | None) -> "dialects.Dialect | None":
    """The value of --dialect, as the library takes it."""
    from rootward.legacy import dialects

    return dialects.Dialect(generation) if generation else None


class Query(NamedTuple):
    """The arguments of `lookup` and `explain`, still as text."""

    name: str
    rtype: str
    servers: list[str]


def query(words: list[str]) -> Query:
    """Split arguments that are written as for dig: a name, a type, and servers that start with @."""
    servers = [word.removeprefix("@") for word in words if word.startswith("@")]
    question = [word for word in words if not word.startswith("@")]
    for word in question[1:]:
        if "." in word or ":" in word:
            raise typer.BadParameter(f"give one name, and write a server with an @, as in {'@' + word!a}")
    if len(question) not in (1, 2):
        raise typer.BadParameter("give a name, and at most one type")
    name = question[0]
    if name.lower().startswith(("http://", "https://", "tls://")):
        raise typer.BadParameter("give a domain name, not a URL; a server's URL takes an @ before it")
    rtype = question[1] if len(question) == 2 else "A"
    return Query(name, rtype, servers)


def moment(text: str | None) -> int:
    """The value of --now, or else the present time."""
    from rootward.wire import times

    seconds = parsed(times.parse_moment, text, "--now")
    if seconds is None:
        return int(time.time())
    return seconds


def running_clock(text: str | None) -> Callable[[], float]:
    """A clock that starts at --now, or else the machine's clock."""
    if text is None:
        return time.time
    offset = moment(text) - time.time()
    return lambda: time.time() + offset


def credentials(key: Path | None, server_key: Path | None, generation: Generation | None) -> "Credentials":
    """The keys of --key and --server-key, read in the form of that generation."""
    from rootward.legacy.transactions import form_of
    from rootward.transaction import credentials

    form = form_of(generation)
    own_key = credentials.read_signing(key, form) if key else None
    with usage_errors("--server-key"):
        return credentials.choose(own_key, server_key, form)
