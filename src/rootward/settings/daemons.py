"""The settings that the server and the recursor share, and those of the server's built-in resolver.

The docstring of each field is its entry in the settings reference, so it is written for an operator.
"""

import os
from pathlib import Path
from typing import Annotated, Literal

import msgspec

from rootward.net.addresses import is_url, parse_url
from rootward.net.tls import Tls
from rootward.settings.values import Address, Listened, Network, Port, Section, Server

Policy = Literal["current", "sha1", "historic"]


class Daemon(Section, kw_only=True, frozen=True):
    """The settings that both `serve` and `recursor` take."""

    listen: Annotated[list[Listened], msgspec.Meta(min_length=1)] = msgspec.field(
        default_factory=lambda: [Listened("127.0.0.1")]
    )
    """The addresses to answer on. The default port is 5300 for `serve` and 5301 for `recursor`. A `tls://` URL listens
    for DNS over TLS (DoT) and an `https://` URL for DNS over HTTPS (DoH); both need `tls-cert`. Only `recursor` takes
    `https://`."""
    workers: Annotated[int, msgspec.Meta(ge=1, le=256)] = 1
    """How many processes answer queries, from 1 to 256. Each has its own cache, and a worker that dies is replaced."""
    user: str | None = None
    """The user to change to once the ports are bound. The daemon must be started as root, and this user must be able
    to read the files that the settings name. If left out, the daemon keeps the user who started it."""
    state: Path | None = None
    """The state directory. The server keeps its zones and journals there, and the recursor its RFC 5011 trust anchors
    and its copy of the root zone. If left out, it is `$STATE_DIRECTORY`, or else `rootward` in `$XDG_STATE_HOME` or in
    `~/.local/state`. With `user`, that user's home is taken and `$XDG_STATE_HOME` is not."""
    metrics: Address | None = None
    """The address on which to serve `/metrics` for Prometheus and `/health` for a load balancer, to anyone who can
    connect. The default port is 9153. If left out, neither is served."""
    log_format: Literal["text", "json"] = "text"
    """The format of the log, which goes to standard error with one line for each event."""
    algorithm_policy: Policy = "current"
    """Which DNSSEC algorithms are trusted. `"current"` takes those that are recommended or allowed today, and `"sha1"`
    adds RSA/SHA-1. `"historic"` also takes RSA/MD5, DSA, RSA keys from 512 bits, and up to 150 NSEC3 iterations in
    place of 50."""
    host_key: Path | None = None
    """The file of the private key with which to sign responses (SIG(0), RFC 2931). A response is signed if its request
    has a SIG(0), or if the client is in `sign-responses-to`. If left out, no response gets a SIG(0)."""
    host_key_dialect: Literal["rfc2065", "rfc2535"] | None = None
    """The older generation of DNSSEC in whose form `host-key` signs. If left out, the form is that of RFC 2931, except
    that a recursor with a `dialect` uses that dialect."""
    sign_responses_to: list[Network] = []
    """The clients whose responses are all signed with `host-key`, even if the request has no SIG(0)."""
    tls_cert: Path | None = None
    """The PEM file of this daemon's certificate, followed by its chain. It is shown to clients, and to a primary that
    asks for a client certificate. SIGHUP reads it again. If left out, `listen` cannot have an encrypted address."""
    tls_key: Path | None = None
    """The PEM file of the private key for `tls-cert`, with no passphrase. If left out, the key must be in the file
    `tls-cert`."""
    tls_ca: Path | None = None
    """The PEM file of the certificate authorities to trust for forwarders, primaries, a `rediss://` cache and clients
    that ask for a transfer. It may also hold a peer's own certificate. If left out, servers are checked against the
    system's authorities."""

    @property
    def encrypted_by(self) -> set[str]:
        """The URL schemes in `listen`: "tls", "https", both or neither."""
        return {parse_url(text).scheme for text in self.listen if is_url(text)}

    def read_tls(self) -> Tls:
        return Tls(self.tls_ca, self.tls_cert, self.tls_key)

    @property
    def state_directory(self) -> Path:
        """The setting `state`, or its default."""
        if self.state:
            return self.state
        if from_systemd := os.environ.get("STATE_DIRECTORY"):
            return Path(from_systemd.partition(":")[0])
        xdg_state_home = os.environ.get("XDG_STATE_HOME")
        if xdg_state_home and not self.user:
            return Path(xdg_state_home) / "rootward"
        home = Path(os.path.expanduser(f"~{self.user or ''}"))
        return home / ".local/state/rootward"


class Resolving(Section, kw_only=True, frozen=True):
    """The table `[key-lookup]`: how a server looks up the KEY records of its SIG(0) clients."""

    forward: list[Server] = []
    """The resolvers to ask. The server still validates their answers itself. If left out, the server iterates from the
    root."""
    anchors: list[Path] | None = None
    """The files of the trust anchors under which a KEY must validate as secure. If left out, the built-in anchors of
    the root zone are used."""
    root_hints: Path | None = None
    """A root hints file, with the addresses of the root's servers. If left out, the built-in hints are used."""
    upstream_port: Port = 53
    """The port on which authoritative servers are asked, unless an address has its own. It is not for forwarders."""
    dialect: Literal["rfc2065", "rfc2535"] | None = None
    """Validate by the KEY, SIG and NXT records of this older generation of DNSSEC. This needs `anchors`, and `forward`
    or `root-hints`. If left out, modern DNSSEC is used."""

    def __post_init__(self) -> None:
        has_servers = self.forward or self.root_hints
        if self.dialect and not (self.anchors and has_servers):
            raise ValueError("dialect: it needs anchors, and forward or root-hints: today's DNS has no chain of KEYs")
