"""Names, record types, RRsets and messages, held as wire bytes.

Names: `names`. Record data: `rdata` converts it, by the `layouts` of `fields` or by the `grammars`, and `records` gives
it named fields. Messages: `message` reads them, `compose` writes them, and `respond` and `prebuilt` make a server's
responses.
"""
