"""Find the CAA records that govern a name (RFC 8659 §3).

usage: find_caa.py NAME
"""

import asyncio
import sys

import dns.name

import rootward


async def main(resolver, text):
    """A failed look-up raises: it must never be taken for the absence of a policy."""
    name = dns.name.from_text(text.removeprefix("*."))
    while name != dns.name.root:
        answer = await resolver.lookup(name, "CAA")
        if answer.rrset is not None:
            print(f"The policy is at {name} ({answer.security}):", *answer.rrset, sep="\n")
            return
        name = name.parent()
    print("There is no policy, so any authority may issue.")


if __name__ == "__main__":
    try:
        asyncio.run(main(rootward.Resolver(), sys.argv[1])) if len(sys.argv) == 2 else sys.exit(__doc__)
    except rootward.Error as error:
        sys.exit(str(error))
