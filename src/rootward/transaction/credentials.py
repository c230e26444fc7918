"""The keys with which a client signs its requests and checks the responses, and the files that they come in."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rootward import text_files
from rootward.findings import transactions as faults
from rootward.findings.errors import Error
from rootward.keys import file_format, keyfiles, private_algorithms
from rootward.keys.algorithms import UnusableKey
from rootward.keys.key import Key
from rootward.keys.key_search import pair_of
from rootward.transaction import sig0, tsig_keys
from rootward.transaction.interfaces import ResponseChecker
from rootward.transaction.tsig import Exchange, TsigKey
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY, Dnskey

_KEY_RECORD = re.compile(r"^[^;#\n]*\s(?:(?:DNS)?KEY|TYPE25|TYPE48)[\s(]+(?:\d|\\#)", re.IGNORECASE | re.MULTILINE)


class Credentials(NamedTuple):
    """A client's own key, and the public keys with which the server must sign. Either may be absent."""

    key: TsigKey | Key | None = None
    server_keys: Sequence[Key] = ()
    form: sig0.Form = sig0.RFC2931_FORM
    """A SIG(0) format in which the server may sign, besides that of RFC 2931."""
    own_form: sig0.Form = sig0.RFC2931_FORM
    """The SIG(0) format in which the client signs."""

    def sign_request(self, request: bytes, clock: Callable[[], float]) -> "OutgoingRequest":
        """Sign a request if there is a key, and prepare the check of its responses."""
        if isinstance(self.key, TsigKey):
            exchange = Exchange(self.key, clock)
            return OutgoingRequest(exchange.sign(request), exchange)
        if self.key:
            request = sig0.sign(request, self.key, int(clock()), form=self.own_form)
        if not self.server_keys:
            return OutgoingRequest(request, None)
        return OutgoingRequest(request, sig0.Requester(self.server_keys, request, clock, self.form))


class OutgoingRequest(NamedTuple):
    """A request to send, and what checks its responses if they must be signed."""

    wire: bytes
    checker: ResponseChecker | None


def choose(key: TsigKey | Key | None, server_key: Path | None, form: sig0.Form = sig0.RFC2931_FORM) -> Credentials:
    """Make credentials from a client's key and the file of the server's public keys. Raises ValueError."""
    if not server_key:
        return Credentials(key, (), form)
    if isinstance(key, TsigKey):
        raise ValueError("a server key goes with SIG(0); under TSIG, the response is signed with the shared key")
    return Credentials(key, read_public(server_key, form), form)


def _read_tsig_keys(path: Path) -> list[TsigKey]:
    """The file's TSIG keys, or none if it holds KEY records or half of a pair. Raises Error if it is neither."""
    path = _existing_half(path)
    text = text_files.read(path)
    keys = tsig_keys.find(text, path)
    if not keys and not _is_of_pair(text, path):
        raise tsig_keys.none_in(text, path)
    return keys


def _existing_half(path: Path) -> Path:
    """The file to read for a path, which may name a pair by its stem or by a half that is missing."""
    public = pair_of(path).public
    if not path.exists() and public.exists():
        return public
    return path


def _is_of_pair(text: str, path: Path) -> bool:
    return path.suffix.lower() == ".private" or bool(_KEY_RECORD.search(text))


def _check_is_sig0_file(path: Path) -> None:
    path = _existing_half(path)
    text = text_files.read(path)
    if tsig_keys.find(text, path) or not _is_of_pair(text, path):
        cause = "it has no KEY record" if text.strip() else "it is empty"
        raise Error(faults.KEY_UNFIT(source=path, cause=cause))


def read_signing(path: Path, form: sig0.Form = sig0.RFC2931_FORM) -> TsigKey | Key:
    """Read the key with which to sign: a file's first TSIG key, or a SIG(0) pair by either of its files."""
    shared = _read_tsig_keys(path)
    return shared[0] if shared else read_private(path, form)


def read_checking(path: Path) -> Sequence[TsigKey | Key]:
    """Read the keys with which to check signatures: TSIG keys, or public SIG(0) keys."""
    return _read_tsig_keys(path) or read_public(path)


def read_private(path: Path, form: sig0.Form = sig0.RFC2931_FORM) -> Key:
    """Read a SIG(0) pair, and check that it may sign messages. Raises Error."""
    _check_is_sig0_file(path)
    return check_may_sign(keyfiles.read_key(path), path, form)


def check_may_sign(key: Key, source: object, form: sig0.Form = sig0.RFC2931_FORM) -> Key:
    """Check that a key may sign messages, and give it back. Raises Error, which names the key as `source`.

    Messages come from hosts and users, not from zones (RFC 3007 §2).
    """
    if cause := form.why_unusable(key.dnskey):
        raise Error(faults.KEY_UNFIT(source=source, cause=cause))
    if key.dnskey.flags & ZONE_KEY:
        raise Error(faults.KEY_UNFIT(source=source, cause="it is a zone's key"))
    if key.secret is None:
        raise Error(faults.KEY_UNFIT(source=source, cause="its private half is missing"))
    if key.algorithm in private_algorithms.NUMBERS:
        _try_signing(key, source)
    return key


def _try_signing(key: Key, source: object) -> None:
    """Make a test signature, since the code of a private algorithm may be missing.

    A server must learn that as it starts, and not at its first response.
    """
    try:
        signature = key.private_key().sign(b"")
    except UnusableKey as error:
        raise Error(faults.KEY_UNFIT(source=source, cause=error)) from None
    if not signature:
        raise Error(faults.KEY_UNFIT(source=source, cause="its signatures are empty"))


def read_public(path: Path, form: sig0.Form = sig0.RFC2931_FORM) -> list[Key]:
    """Read the public keys in any file of KEY records. Raises Error unless at least one may authenticate."""
    _check_is_sig0_file(path)
    if path.suffix.lower() == ".private" or not path.exists():
        keys = [keyfiles.read_public_key(path)]
    else:
        keys = []
        for rrset in file_format.read_records(path):
            if rrset.rtype == rtypes.KEY:
                keys += [Key(rrset.owner.lower(), Dnskey.from_wire(data), None) for data in rrset.rdatas]
    causes = [form.why_unusable(key.dnskey) for key in keys] or ["it has no KEY record"]
    if all(causes):
        raise Error(faults.KEY_UNFIT(source=path, cause=causes[0]))
    return keys
