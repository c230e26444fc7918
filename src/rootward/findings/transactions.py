"""Why a signed message is not authentic, and what is wrong with a request that a client was to send."""

from rootward.findings.model import error

UNSIGNED = error(
    "message-unsigned",
    "the {what} is not signed",
    "a server signs only its responses to signed requests, and to the clients that it lists.",
    "RFC 2931 §3.2",
)
KEY_UNKNOWN = error(
    "message-key-unknown", "unknown key: {signer} {detail}", "give the receiver the signer's public key.", "RFC 2931 §3"
)
CLOCK_SKEW = error(
    "message-clock-skew",
    "clock skew: the clock of {signer} is {span} {direction}, or the message is a replay",
    "set the clocks at both ends.",
    "RFC 2931 §3.3",
)
BRACKET_TOO_LONG = error(
    "message-bracket",
    "the signature by {signer} is valid for {span}, which is past {limit}",
    "have the sender sign with a validity period from five minutes before now to five minutes after.",
    "RFC 2931 §3.3",
)
SIGNATURE_WRONG = error(
    "message-signature-invalid",
    "bad signature: the {what} does not match its signature by {signer}",
    "check that both ends have the same key; otherwise the message was changed, or belongs to another exchange.",
    "RFC 2931 §3.1",
)
MALFORMED = error("message-malformed", "the message is malformed: {cause}", "check what made it.", "RFC 2931 §3.1")
TSIG_REFUSED = error(
    "tsig-refused",
    "it refused the key {signer} with {code}",
    "check the key's name, algorithm and secret, and both clocks.",
    "RFC 8945 §5.4",
)
SIGNED_THE_OLD_WAY = error(
    "sig0-dialect",
    "The response's SIG has RFC 2065's form, which is for --dialect rfc2065 because it does not sign its times.",
    "give `lookup`, `transfer` or `update` --dialect rfc2065, or have the server sign without that dialect.",
    "RFC 2065 §4.1.4",
)
KEY_UNFIT = error(
    "key-unfit",
    "{source} cannot authenticate a message: {cause}.",
    "make a key with `rootward keygen NAME --role host`. To use a key of RFC 2065, give that dialect.",
    "RFC 2535 §3.1.2",
)
REQUEST_FAILED = error("request-failed", "{server}: {cause}.", "{fix}")
