"""Load settings from a TOML file and the command line. An unknown setting is an error, and errors name the setting."""

import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from rootward import text_files
from rootward.findings import files as faults
from rootward.findings import secrecy
from rootward.findings.errors import Error
from rootward.net.addresses import check_interface
from rootward.settings import toml_errors, toml_forms
from rootward.settings.daemons import Daemon
from rootward.settings.values import (
    Address,
    Listened,
    Network,
    Primary,
    Server,
    decode,
)

Config = TypeVar("Config", bound=msgspec.Struct)
_Decoder = Callable[[type, Any, Path], object]


def load(kind: type[Config], path: Path | None, flags: Mapping[str, object]) -> Config:
    """Read the settings in a file, if there is one, and override them with those from the command line.

    `flags` is shaped like the file, and has None for a flag that was not given. Paths in the file are relative to the
    file. Raises Error and OSError for the file, and ValueError for a flag.
    """
    decoder = _decode_for_daemon if issubclass(kind, Daemon) else decode
    from_file = _convert_file(kind, path, decoder)
    overrides = _without_unset(flags)
    from_flags = _convert_flags(kind, overrides, decoder)
    config = _overridden(from_file, from_flags, overrides)
    if isinstance(config, Daemon):
        _check_daemon(config, path)
    return config


def from_table(kind: type[Config], table: Mapping[str, object]) -> Config:
    """Convert settings that were stored as plain values. Raises ValueError."""
    try:
        return _convert(kind, table, decode, Path())
    except msgspec.ValidationError as error:
        raise ValueError(error) from None


def mistake(path: Path | None, cause: str, fix: str) -> Error:
    """The error to raise for a faulty setting in that file, or else on the command line. Secrets are left out."""
    return Error(faults.CONFIG(path=path or "the command line", cause=secrecy.redacted(cause), fix=fix))


def _convert(kind: type[Config], table: Mapping[str, object], decoder: _Decoder, base: Path) -> Config:
    return msgspec.convert(table, kind, dec_hook=lambda value_type, value: decoder(value_type, value, base))


def _convert_file(kind: type[Config], path: Path | None, decoder: _Decoder) -> Config:
    table = {}
    base = Path()
    if path:
        table = toml_forms.respelled(_read_table(path), msgspec.inspect.type_info(kind))
        base = path.parent
    try:
        return _convert(kind, table, decoder, base)
    except msgspec.ValidationError as error:
        explanation = toml_errors.explain(str(error), kind, table)
        raise mistake(path, explanation.cause, explanation.fix) from None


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


def _convert_flags(kind: type[Config], flags: Mapping[str, object], decoder: _Decoder) -> Config:
    try:
        return _convert(kind, flags, decoder, Path())
    except msgspec.ValidationError as error:
        cause, _, setting = str(error).partition(" - at `$.")
        cause = toml_errors.in_plain_words(cause)
        if not setting:
            raise ValueError(cause) from None
        flag = re.findall(r"[a-z-]+", setting)[-1]
        raise ValueError(f"--{flag}: {cause}") from None


def _without_unset(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Only the flags that were given: None, empty lists and the tables that this leaves empty are dropped."""
    remaining = {}
    for setting, value in flags.items():
        if isinstance(value, dict):
            if table := _without_unset(value):
                remaining[setting] = table
        elif value is not None and value != []:
            remaining[setting] = value
    return remaining


def _overridden(from_file: Config, from_flags: Config, overrides: Mapping[str, Any]) -> Config:
    """`from_file`, with each setting that `overrides` names taken from `from_flags`. Tables are merged."""
    changes = {}
    for setting, override in overrides.items():
        field = setting.replace("-", "_")
        old = getattr(from_file, field)
        new = getattr(from_flags, field)
        if isinstance(new, msgspec.Struct):
            new = _overridden(old, new, override)
        elif isinstance(new, dict):
            new = old | new
        changes[field] = new
    return msgspec.structs.replace(from_file, **changes)


def _check_daemon(config: Daemon, path: Path | None) -> None:
    """Check the settings that need each other, of which one may come from the file and the other from a flag."""
    if config.sign_responses_to and not config.host_key:
        raise mistake(path, "sign-responses-to: there is no key to sign with", "give host-key.")
    if (config.encrypted_by or config.tls_key) and not config.tls_cert:
        raise mistake(path, "there is no certificate for TLS", "give tls-cert.")


def _decode_for_daemon(kind: type, value: Any, base: Path) -> object:
    """Decode a value, and check that the network interface of a link-local address exists.

    A key policy's addresses are not checked like this, since that would stop a zone from being signed.
    """
    decoded = decode(kind, value, base)
    if isinstance(decoded, Address | Server | Primary | Listened | Network):
        check_interface(decoded)
    return decoded
