"""Sign a server's responses with its host key (RFC 2931 §3.1)."""

from functools import partial

from msgspec import structs

from rootward.daemon.crypto_quota import CryptoQuota
from rootward.legacy.transactions import form_of
from rootward.net import addresses
from rootward.settings import daemons
from rootward.transaction import credentials, sig0
from rootward.validator.chain import Clock
from rootward.wire import respond, rtypes
from rootward.wire.message import HEADER, TC, Message, Option


class HostKey:
    """A daemon's host key, if it has one, and the clients whose responses are always signed.

    Making one reads the key, and raises Error and OSError.
    """

    def __init__(self, config: daemons.Daemon) -> None:
        self._form = form_of(config.host_key_dialect)
        self.key = credentials.read_private(config.host_key, self._form) if config.host_key else None
        self.is_listed = addresses.matcher(config.sign_responses_to)

    def seal_for(self, wire: bytes, query: Message, address: str, clock: Clock) -> sig0.Responder | None:
        """The signer for the response to this request, or None if the response gets no SIG(0).

        The request's own SIG(0) is not verified for this, since a signed response gives nothing away.
        """
        should_sign = query.signature.rtype == rtypes.SIG if query.signature else self.is_listed(address)
        if self.key and should_sign:
            return sig0.Responder(self.key, wire, clock, self._form)
        return None


async def sealed(
    response: bytes,
    query: Message,
    tcp: bool,
    seal: sig0.Responder,
    quota: CryptoQuota,
    options: tuple[Option, ...] = (),
) -> bytes:
    """Add a SIG(0) to a response, which is truncated if the signature needs the room (RFC 2931 §3).

    A truncated response carries the EDNS `options`. The signature has priority even over the OPT record. A
    post-quantum signature fits no datagram, so then the client is sent to TCP with an unsigned response.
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
