"""Read a TOML file of settings. An unknown key is an error, and every error names its key."""

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from rootward import text_files
from rootward.findings import files as faults
from rootward.findings import secrecy
from rootward.findings.errors import Error
from rootward.net.addresses import (
    Prefix,
    address_of,
    check_interface,
    is_url,
    parse_endpoint,
    parse_primary,
    parse_server,
    parse_url,
)
from rootward.net.tls import Tls
from rootward.settings import toml_errors, toml_forms
from rootward.wire import names, times
from rootward.wire.errors import is_not

Config = TypeVar("Config", bound=msgspec.Struct)
Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]
Policy = Literal["current", "sha1", "historic"]
_SIZE = re.compile(r"([0-9]{1,15}) ?(?:([kmg])(i?)b?|b)?", re.IGNORECASE)


class Address(str):
    """ADDRESS[:PORT]."""


class Server(str):
    """An Address, or the URL of an encrypted service."""


class Primary(str):
    """An Address, or a tls:// URL that has one."""


class Listened(str):
    """An Address, or a URL that has one."""


class Network(str):
    """ADDRESS[/LENGTH]."""


class Name(str):
    """A domain name."""


class Span(int):
    """Seconds, written as a number or as in "1h30m"."""


class Lifetime(int):
    """A Span, or "unlimited". That is held as 0, which means the same to BIND and to Knot."""


class Size(int):
    """Bytes, written as a number or as in "64MB"."""


_CHECKS: dict[type, Callable[[str], object]] = {
    Address: parse_endpoint,
    Server: parse_server,
    Primary: parse_primary,
    Listened: parse_server,
    Name: names.from_text,
}
LOOPBACK = [Network("127.0.0.0/8"), Network("::1/128")]


class Section(msgspec.Struct, forbid_unknown_fields=True, rename="kebab", kw_only=True, frozen=True):
    pass


class Daemon(Section, kw_only=True, frozen=True):
    """What both daemons take."""

    listen: Annotated[list[Listened], msgspec.Meta(min_length=1)] = msgspec.field(
        default_factory=lambda: [Listened("127.0.0.1")]
    )
    workers: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    user: str | None = None
    state: Path | None = None
    metrics: Address | None = None
    log_format: Literal["text", "json"] = "text"
    algorithm_policy: Policy = "current"
    host_key: Path | None = None
    host_key_dialect: Literal["rfc2065", "rfc2535"] | None = None
    sign_responses_to: list[Network] = []
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None

    @property
    def encrypted_by(self) -> set[str]:
        """The schemes that it listens with."""
        return {parse_url(text).scheme for text in self.listen if is_url(text)}

    def read_tls(self) -> Tls:
        return Tls(self.tls_ca, self.tls_cert, self.tls_key)

    @property
    def state_directory(self) -> Path:
        if self.state or (given := os.environ.get("STATE_DIRECTORY")):
            return self.state or Path(str(given).partition(":")[0])
        home = Path(os.path.expanduser(f"~{self.user or ''}"))
        return Path((not self.user and os.environ.get("XDG_STATE_HOME")) or home / ".local/state") / "rootward"


class Resolving(Section, kw_only=True, frozen=True):
    """How a server looks up the KEY records of its clients."""

    forward: list[Server] = []
    anchors: list[Path] | None = None
    root_hints: Path | None = None
    upstream_port: Port = 53
    dialect: Literal["rfc2065", "rfc2535"] | None = None

    def __post_init__(self) -> None:
        if self.dialect and not (self.anchors and (self.forward or self.root_hints)):
            raise ValueError("dialect: it needs anchors, and forward or root-hints: today's DNS has no chain of KEYs")


def load(kind: type[Config], path: Path | None, flags: Mapping[str, object]) -> Config:
    """`flags` is shaped like the file, and overrides it except where it has None. Paths are relative to it."""
    table = toml_forms.respelled(_read_table(path), msgspec.inspect.type_info(kind)) if path else {}
    base = path.parent if path else Path()
    decode = _decode_for_daemon if issubclass(kind, Daemon) else _decode
    try:
        config = msgspec.convert(table, kind, dec_hook=lambda wanted, value: decode(wanted, value, base))
    except msgspec.ValidationError as error:
        raise mistake(path, *toml_errors.explain(str(error), kind, table)) from None
    given = _said(flags)
    try:
        over = msgspec.convert(given, kind, dec_hook=lambda wanted, value: decode(wanted, value, Path()))
    except msgspec.ValidationError as error:
        cause, _, key = str(error).partition(" - at `$.")
        cause = toml_errors.in_plain_words(cause)
        raise ValueError(f"--{re.findall(r'[a-z-]+', key)[-1]}: {cause}" if key else cause) from None
    config = _overlaid(config, over, given)
    if isinstance(config, Daemon) and config.sign_responses_to and not config.host_key:
        raise mistake(path, "sign-responses-to: there is no key to sign with", "give host-key.")
    if isinstance(config, Daemon) and (config.encrypted_by or config.tls_key) and not config.tls_cert:
        raise mistake(path, "there is no certificate for TLS", "give tls-cert.")
    return config


def _read_table(path: Path) -> dict[str, Any]:
    text = text_files.read(path)
    try:
        return toml_forms.parse(text)
    except tomllib.TOMLDecodeError as error:
        fix = 'correct that line. A setting is written as in name = "text", name = 1 or name = true.'
        raise mistake(path, f"this is not TOML: {error}", fix) from None
    except (RecursionError, ValueError):
        cause = "it has a number that is too long, or lists that are nested too deeply"
        raise mistake(path, cause, "check that it is the file that you meant.") from None


def from_table(kind: type[Config], table: Mapping[str, object]) -> Config:
    """Settings that were stored as plain values. Raises ValueError."""
    try:
        return msgspec.convert(table, kind, dec_hook=lambda wanted, value: _decode(wanted, value, Path()))
    except msgspec.ValidationError as error:
        raise ValueError(error) from None


def _said(flags: Mapping[str, Any]) -> dict[str, Any]:
    tables = {key: _said(value) or None if isinstance(value, dict) else value for key, value in flags.items()}
    return {key: value for key, value in tables.items() if value is not None and value != []}


def _overlaid(config: Config, over: Config, given: Mapping[str, Any]) -> Config:
    values = {}
    for key, said in given.items():
        name = key.replace("-", "_")
        old, new = getattr(config, name), getattr(over, name)
        if isinstance(new, msgspec.Struct):
            new = _overlaid(old, new, said)
        values[name] = old | new if isinstance(new, dict) else new
    return msgspec.structs.replace(config, **values)


def mistake(path: Path | None, cause: str, fix: str) -> Error:
    return Error(faults.CONFIG(path=path or "the command line", cause=secrecy.redacted(cause), fix=fix))


def _decode_for_daemon(kind: type, value: Any, base: Path) -> object:
    """A daemon's interfaces must exist. A key policy's need not, since that would stop a zone from being signed."""
    decoded = _decode(kind, value, base)
    if isinstance(decoded, Address | Server | Primary | Listened | Network):
        check_interface(decoded)
    return decoded


def _decode(kind: type, value: Any, base: Path) -> object:
    if isinstance(value, bool) or not isinstance(value, str | int | Path):
        raise TypeError(f"Expected `str`, got `{type(value).__name__}`")
    text = str(value)
    if kind is Path:
        if not text:
            raise ValueError("it is empty, where a path is needed")
        return base / os.path.expanduser(text)
    if kind in (Span, Lifetime, Size):
        text = toml_forms.plain(text)
    if kind is Span:
        return Span(times.parse_span(text))
    if kind is Lifetime:
        return Lifetime(0 if text.lower() == "unlimited" else times.parse_span(text))
    if kind is Size:
        if not (match := _SIZE.fullmatch(text)):
            raise is_not(text, 'a size such as "64MB"')
        return Size(int(match[1]) * (1024 if match[3] else 1000) ** " kmg".index((match[2] or " ").lower()))
    if kind is Network:
        return Network(Prefix.from_text(text))
    _CHECKS[kind](text)
    if kind in (Primary, Listened):
        address_of(text)
    return kind(text)
