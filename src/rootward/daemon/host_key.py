"""Sign a server's responses with its host key (RFC 2931 §3.1)."""

from functools import partial

from msgspec import structs

from rootward.daemon.crypto_quota import CryptoQuota
from rootward.legacy.transactions import form_of
from rootward.net import addresses
from rootward.settings import reader
from rootward.transaction import credentials, sig0
from rootward.validator.chain import Clock
from rootward.wire import respond, rtypes
from rootward.wire.message import HEADER, TC, Message, Option


class HostKey:
    """Making one raises Error and OSError."""

    def __init__(self, config: reader.Daemon) -> None:
        self._form = form_of(config.host_key_dialect)
        self.key = credentials.read_private(config.host_key, self._form) if config.host_key else None
        self.is_listed = addresses.matcher(config.sign_responses_to)

    def seal_for(self, wire: bytes, query: Message, address: str, clock: Clock) -> sig0.Responder | None:
        """A request's own SIG(0) is not checked for this: a signed response gives nothing away."""
        is_wanted = query.signature.rtype == rtypes.SIG if query.signature else self.is_listed(address)
        return sig0.Responder(self.key, wire, clock, self._form) if self.key and is_wanted else None


async def sealed(
    response: bytes,
    query: Message,
    tcp: bool,
    seal: sig0.Responder,
    quota: CryptoQuota,
    options: tuple[Option, ...] = (),
) -> bytes:
    """The response with its SIG(0), truncated if that needs the room (RFC 2931 §3). A truncated one has `options`.

    The signature has priority even over the OPT record. A post-quantum signature fits no datagram, so then the client
    is sent to TCP without one.
    """
    room = respond.size_limit(query, tcp=tcp) - seal.size
    flags = HEADER.unpack_from(response)[1]
    if len(response) <= room and not flags & TC:
        return await quota.run(partial(seal.sign, response))
    with_opt = respond.only_the_question(query, flags, options)
    without_opt = respond.only_the_question(structs.replace(query, edns=None), flags)
    for truncated in (with_opt, without_opt):
        if len(truncated) <= room:
            return await quota.run(partial(seal.sign, truncated))
    return with_opt
