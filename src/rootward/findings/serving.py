"""What keeps a server from taking a new version of a zone."""

from rootward.findings.model import error, warning

EDIT_CONFLICT = error(
    "edit-conflict",
    "The zone file and a dynamic update have each replaced the same record, with different data.",
    "make them agree, by another update or in the file. `rootward dump --unsigned` shows what is served.",
)
UPDATES_UNSIGNED = error(
    "updates-unsigned",
    "The zone file is signed elsewhere, but the server holds dynamic updates that the file lacks.",
    "let the server sign the zone, or copy the updates into the file with `rootward dump --unsigned`.",
)
SERIAL_NOT_RAISED = warning(
    "serial-not-raised",
    "The zone has changed, but its serial {serial} is not above {before}, so secondaries will not notice.",
    "raise the serial in the file.",
    "RFC 1034 §4.3.5",
)
CATALOG_BROKEN = error(
    "catalog-broken",
    "This catalog is not followed, because {cause}.",
    "fix the catalog zone on the server that produces it.",
    "RFC 9432 §5.1",
)
ROOT_COPY = error(
    "root-copy-unusable",
    "This copy of the root zone is not used, because {cause}.",
    "get a current copy, with its ZONEMD and signatures. Until then, queries go to the root servers.",
    "RFC 8806 §2",
)
STORE_VERSION = error(
    "store-version",
    "The zone store in {path} is of version {version}, which only a later Rootward reads.",
    "upgrade, or give another --state.",
)
STORE_DAMAGED = error(
    "store-damaged",
    "The zone store {path} is damaged: {cause}.",
    "with the server stopped, restore the file from a backup. Or move it away: the zones are then loaded from their "
    "files and primaries again, and dynamic updates that no zone file has are lost.",
)
STORE_LOCK_DAMAGED = error(
    "store-lock-damaged",
    "The zone store's lock file {path} cannot be used: {cause}.",
    "with the server stopped, remove it. It holds no data, and is made again.",
)
STORE_REPLACED = error(
    "store-replaced",
    "The zone store {path} was deleted, moved or replaced while the server ran. Updates get SERVFAIL, because a "
    "restart would lose them. Queries and signature renewals go on from the store that is open.",
    "move the original back. Or save the zones by AXFR if they have updates that you need, and restart the server.",
)
STORE_OVERWRITTEN = error(
    "store-overwritten",
    "Another program wrote over the zone store {path} while the server ran. Answers come from whatever it now holds. "
    "Nothing is written to it, so updates get SERVFAIL and signatures are not renewed.",
    "restart the server now. Stop the server before you restore a backup.",
)
STORE_FULL = error(
    "store-full",
    "The zone store {path} needs more address space than the server can reserve for it.",
    "raise the limit on address space (`ulimit -v`, or systemd's LimitAS), and restart.",
)
NOT_STORED = error(
    "not-stored", "There is no version of this zone in {path}.", "give the server's --state or --config."
)
TSIG_KEY_FILE = error(
    "tsig-key-file",
    "{path}: {cause}.",
    "give a file as `tsig-keygen NAME` or `keymgr -t NAME` writes it.",
    "RFC 8945 §6",
)
MIXED_TRANSPORTS = warning(
    "mixed-transports",
    "{setting} has both encrypted and plain servers. The encrypted ones are tried first, but {plain} may still be "
    "asked in clear text, with no certificate check.",
    "list only encrypted servers, unless clear text is acceptable.",
    "RFC 8310 §5",
)
