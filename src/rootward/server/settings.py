"""The settings of `serve`, as they are written. `rules` checks them, and reads the files that they name."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec

from rootward.settings.daemons import Daemon, Resolving
from rootward.settings.values import LOOPBACK, Address, Name, Network, Primary, Section, Size, Span


class GrantConfig(Section, kw_only=True, frozen=True):
    """A `[[zone.grant]]` table: who may change what by dynamic update."""

    key: Name | None = None
    """The name of the key that gets this grant, from a file in `tsig-keys`, `sig0-keys` or `update-keys`. A grant needs
    exactly one of `key`, `signer` and `own-name`."""
    signer: Name | None = None
    """The name of a SIG(0) client that gets this grant. Its KEY record is at that name, in a zone served here or found
    through `[key-lookup]`. If this is left out, give `key` or `own-name`."""
    own_name: bool = False
    """Let each key whose name is in the zone change the records at that name. The key may not make its name a zone cut,
    unless `types` says so."""
    names: list[Name] = []
    """The names that may be changed, written in full. With neither `names` nor `subtrees`, the grant covers the whole
    zone."""
    subtrees: list[Name] = []
    """Names, written in full, that may be changed together with everything below them."""
    types: list[str] = []
    """The record types that may be changed. If this is left out, all may be, except those that only the signer
    changes."""


class Defaults(Section, kw_only=True, frozen=True):
    """The `[defaults]` table, which each `[[zone]]` table can override. None stands for a setting that is left out."""

    sign: bool | None = None
    """Sign the zone here (inline signing), and make its first key if it has none. If this is left out, a zone that was
    signed here before stays signed, and any other is served as it is. `false` ends signing, but not while the zone's DS
    may still be in use."""
    keys: Path | None = None
    """The directory for the zone's keys, policy and history. If this is left out, it is `keys` beside the zone file, or
    `keys` in the state directory if there is no zone file or its directory cannot be written."""
    algorithm: str | int | None = None
    """The algorithm of a zone's first key, by name or number. It does not change a zone that has keys. If this is left
    out, it is ECDSAP256SHA256. An algorithm in the zone's policy takes precedence."""
    denial: Literal["nsec", "nsec3", "opt-out"] | None = None
    """How the zone proves that a name does not exist: NSEC, NSEC3, or NSEC3 with opt-out. If this is left out, the
    zone's policy decides. Failing that, it is NSEC3 if the last version had NSEC3 or the input has an NSEC3PARAM, and
    otherwise NSEC."""
    zonemd: bool | None = None
    """Add a ZONEMD digest of the zone when signing. Each change then takes time in proportion to the zone's size. If
    this is left out, the zone gets a digest only if its input has one."""
    validity: Span | None = None
    """How long signatures last. Setting this also sets aside the `refresh` and `jitter` of the zone's policy. If this
    is left out, the policy decides, or else it is 14 days."""
    refresh: Span | None = None
    """Renew a signature when it has less than this left. If this is left out, the zone's policy decides, or else it is
    5 days, and less in proportion under a shorter `validity`."""
    jitter: Span | None = None
    """Spread the expiry of signatures over this span. If this is left out, the zone's policy decides, or else it is 12
    hours, and less in proportion under a shorter `validity`."""
    allow_transfer: list[Network] | None = None
    """The networks that may transfer the zone (AXFR and IXFR). A client must pass each kind of check that is set:
    network, key and certificate. If none of them is set, nobody may transfer the zone."""
    transfer_keys: list[Name] | None = None
    """The names of the TSIG or SIG(0) keys that may transfer the zone. The first TSIG key also signs NOTIFY messages.
    If this and `transfer-signers` are left out, a transfer needs no key."""
    transfer_signers: list[Name] | None = None
    """The names of SIG(0) clients that may transfer the zone, whose KEY records are in a zone served here or are found
    through `[key-lookup]`. If this is left out, only `transfer-keys` count as keys."""
    transfer_certificates: list[Name] | None = None
    """Allow transfers only over TLS, to a client whose certificate comes from `tls-ca` and has one of these names. If
    this is left out, a client needs no certificate."""
    transfer_tls_only: bool | None = None
    """Refuse transfers in clear text. This needs `transfer-certificates`, or else both `allow-transfer` and a key. If
    this is left out, clear text is allowed unless `transfer-certificates` is set."""
    notify: list[Address] | None = None
    """The secondaries that get a NOTIFY when the zone changes. If this is left out, none is sent."""
    primary_key: Name | None = None
    """The name of the TSIG key that signs requests to the zone's primaries. A NOTIFY that is signed with it is accepted
    from any address. If this and `primary-sig0-key` are left out, requests are not signed."""
    primary_sig0_key: Path | None = None
    """Either file of a key pair, with which requests to the zone's primaries are signed by SIG(0). If this is left out,
    requests are signed with `primary-key`, or not at all."""
    primary_host_key: Path | None = None
    """A file with the KEY records of the zone's primaries. A response without a valid SIG(0) by one of them is then an
    error. It cannot be combined with `primary-key`. If this is left out, responses need no SIG(0)."""
    verify: bool | None = None
    """Reject a signed zone file or a transfer that `rootward verify` would reject, and go on serving the last version.
    If this is left out, a zone that is signed elsewhere is not verified."""
    anchors: list[Path] | None = None
    """Files of trust anchors (DS or DNSKEY records) that the zone's keys must match under `verify`. If this is left
    out, the zone is verified against its own keys."""
    refuse_shrink: bool | None = None
    """Reject a version that has lost a third of its names, and at least five. If this is left out, the zone's policy
    decides, and by default such a version only gets a warning."""
    suit_secondaries: bool | None = None
    """Reject content that a secondary of another implementation would refuse. If this is left out, it is on for a zone
    that may be transferred."""


class ZoneConfig(Defaults, kw_only=True, frozen=True):
    """A `[[zone]]` table."""

    name: Name | None = None
    """The zone's name. If this is left out, it is taken from the zone file, so a zone without `file` needs it."""
    file: Path | None = None
    """The zone file of a primary zone. A zone needs exactly one source: `file`, `primaries` or
    `catalog = "produce"`."""
    primaries: list[Primary] = []
    """The servers from which this secondary transfers the zone, and from whose addresses it accepts NOTIFY."""
    catalog: Literal["produce", "consume"] | None = None
    """Make this a catalog zone (RFC 9432). `"produce"` lists the server's other zones in it. `"consume"` transfers it
    from `primaries`, and serves its members from the same primaries under this table's settings. If this is left out,
    it is an ordinary zone."""
    in_catalog: bool = True
    """Whether the catalogs that are produced here list this zone."""
    grant: list[GrantConfig] = []
    """Who may change the zone by dynamic update (DDNS), besides the keys in `update-keys`. Only a zone that comes from
    a file takes updates."""


class Config(Daemon, kw_only=True, frozen=True):
    """The top level of the server's configuration file."""

    defaults: Defaults = Defaults()
    """The `[defaults]` table, with settings for every zone whose own table leaves them out."""
    zone: list[ZoneConfig] = []
    """One `[[zone]]` table for each zone. The server needs at least one zone."""
    tsig_keys: list[Path] = []
    """Files of TSIG keys. A key can do nothing until a grant, `transfer-keys` or `primary-key` names it."""
    sig0_keys: list[Path] = []
    """Files with the public keys (KEY records) of SIG(0) clients, for grants and `transfer-keys`. A name that has a key
    in a file is never looked for in the DNS."""
    key_lookup: Resolving | None = None
    """The `[key-lookup]` table, which lets the server resolve and validate the KEY records of SIG(0) clients. If this
    is left out, their keys are found only in files and in the zones served here."""
    update_keys: list[Path] = []
    """Files of TSIG or SIG(0) keys that may change anything in every zone that comes from a file."""
    keyfiles: list[Path] = []
    """For RFC 2065 zones: files with the KEY records of superzones and their SIGs, which the server gives to clients
    that ask for those keys."""
    cache_size: Size = Size(64_000_000)
    """The size of the packet cache, for all workers together."""
    rate_limit: Annotated[int, msgspec.Meta(ge=0, le=1_000_000)] = 200
    """Response rate limiting (RRL): how many like responses a second go by UDP to one /24 or /56. Of those over the
    limit, half are dropped, and half ask the client to retry by TCP or with a cookie. 0 turns RRL off."""
    rate_limit_exempt: list[Network] = msgspec.field(default_factory=LOOPBACK.copy)
    """The networks to which `rate-limit` does not apply."""
    cookie_secret: Annotated[str, msgspec.Meta(pattern="^[0-9a-fA-F]{32}$")] | None = None
    """The secret for DNS cookies, as 32 hex digits. Give the same to all servers that share an address (RFC 9018). If
    this is left out, a random secret is made and kept in the state directory."""
