"""Resolvers with one fault each, to show that the checks can fail."""

import dataclasses

import rootward


class ValidatesNothing(rootward.Resolver):
    def __init__(self, **options):
        super().__init__(**options | {"anchors": []})


class NeverUsesTcp(rootward.Resolver):
    def __init__(self, *, transport, **options):
        async def only_udp(query, address, port, *, tcp):
            if tcp:
                raise ConnectionRefusedError
            return await transport(query, address, port, tcp=False)

        super().__init__(transport=only_udp, **options)


class CallsEverythingSecure(rootward.Resolver):
    async def lookup(self, name, rdtype="A"):
        return dataclasses.replace(await super().lookup(name, rdtype), security=rootward.Security.SECURE)


class DropsAliases(rootward.Resolver):
    async def lookup(self, name, rdtype="A"):
        answer = await super().lookup(name, rdtype)
        return dataclasses.replace(answer, rrsets=answer.rrsets[-1:])


class ExcusesMissingSignatures(rootward.Resolver):
    """It takes data that comes without signatures to be from an unsigned zone."""

    def __init__(self, **options):
        super().__init__(**options)
        self._unchecked = ValidatesNothing(**options)

    async def lookup(self, name, rdtype="A"):
        try:
            return await super().lookup(name, rdtype)
        except rootward.BogusError as error:
            if not any("missing" in finding.code for finding in error.findings):
                raise
        return await self._unchecked.lookup(name, rdtype)
