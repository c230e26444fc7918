"""The keys with which a client signs its requests and checks the responses, and the files that they come in."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from rootward.findings import transactions as faults
from rootward.findings.errors import Error
from rootward.keys import keyfiles
from rootward.keys.key import Key
from rootward.transaction import sig0, tsig_keys
from rootward.transaction.seal import Checker
from rootward.transaction.tsig import Exchange, TsigKey
from rootward.wire import rtypes
from rootward.wire.records import ZONE_KEY, Dnskey
from rootward.zone import decoding
from rootward.zone.reader import read_rrsets


class Credentials(NamedTuple):
    key: TsigKey | Key | None = None
    server_keys: Sequence[Key] = ()
    form: sig0.Form = sig0.USUAL
    """Another in which the server may sign."""

    def seal(self, request: bytes, clock: Callable[[], float]) -> tuple[bytes, Checker | None]:
        """The request to send, and what checks its responses if they must be signed."""
        if isinstance(self.key, TsigKey):
            exchange = Exchange(self.key, clock)
            return exchange.sign(request), exchange
        wire = sig0.sign(request, self.key, int(clock())) if self.key else request
        return wire, sig0.Requester(self.server_keys, wire, clock, self.form) if self.server_keys else None


def choose(key: TsigKey | Key | None, server_key: Path | None) -> Credentials:
    """Raises ValueError."""
    if server_key and isinstance(key, TsigKey):
        raise ValueError("a server key goes with SIG(0); under TSIG, the response is signed with the shared key")
    return Credentials(key, read_public(server_key) if server_key else ())


def _is_tsig(path: Path) -> bool:
    if path.suffix.lower() == ".private" or (not path.exists() and Path(f"{path}.key").exists()):
        return False
    with path.open("rb") as stream:
        return not re.search(r"(?im)^[^;\n]*\s(DNS)?KEY\s+\d", "".join(decoding.decode(stream)))


def read_signing(path: Path) -> TsigKey | Key:
    """A TSIG key, or a pair by either of its files."""
    return tsig_keys.read(path)[0] if _is_tsig(path) else read_private(path)


def read_checking(path: Path) -> Sequence[TsigKey | Key]:
    return tsig_keys.read(path) if _is_tsig(path) else read_public(path)


def read_private(path: Path) -> Key:
    if _is_tsig(path):
        raise Error(faults.KEY_UNFIT(source=path, cause="it has no KEY record"))
    return fit_to_sign(keyfiles.read_key(path), path)


def fit_to_sign(key: Key, source: object) -> Key:
    """RFC 3007 §2: messages come from hosts and users, not from zones."""
    cause = sig0.unfitness(key.dnskey) or ("it is a zone's key" if key.dnskey.flags & ZONE_KEY else None)
    if cause or key.secret is None:
        raise Error(faults.KEY_UNFIT(source=source, cause=cause or "its private half is missing"))
    return key


def read_public(path: Path) -> list[Key]:
    """Any file of KEY records. A file that may hold a secret is never parsed as one, since an error would quote it."""
    if _is_tsig(path):
        keys = []
    elif path.suffix.lower() == ".private" or not path.exists():
        keys = [keyfiles.read_public_key(path)]
    else:
        with path.open("rb") as stream:
            rrsets = [rrset for rrset in read_rrsets(stream, str(path)) if rrset.rtype == rtypes.KEY]
        keys = [Key(rrset.owner.lower(), Dnskey.from_wire(data), None) for rrset in rrsets for data in rrset.rdatas]
    causes = [sig0.unfitness(key.dnskey) for key in keys] or ["it has no KEY record"]
    if all(causes):
        raise Error(faults.KEY_UNFIT(source=path, cause=causes[0]))
    return keys
