"""Why the pre-publication check rejects a version of a zone, and signs that a file or a primary has gone wrong."""

from rootward.findings.model import error, warning

DS_STILL_PUBLISHED = error(
    "ds-still-out",
    "The zone cannot go unsigned yet, because {reason}.",
    "keep the zone signed. To end DNSSEC, run `rootward roll {name} --off`, and give `--ds-seen` an empty file once "
    "the DS is gone. If those keys are not this server's, point --keys at another directory.",
    "RFC 8078 §4",
    9,
)
HISTORY_MISSING = error(
    "history-missing",
    "The zone cannot go unsigned, because {directory} has no history of it, so the parent may still have a DS.",
    "restore that directory. If it is lost, and the DS is gone from the parent and from caches, give a new --state.",
    "RFC 8078 §4",
    9,
)
SIGNATURES_DROPPED = error(
    "signatures-dropped",
    "The last version was signed and this one is not, so it is bogus if the parent still has a DS.",
    "give the signed version. If the DS is gone from the parent and from caches, set `sign = false` or give --no-sign.",
    "RFC 8078 §4",
    9,
)
ZONE_SHRANK = warning(
    "zone-shrank",
    "The zone had {before} names, and this version has only {after}.",
    "check that the zone file or the primary has the whole zone. If the change is intended and `refuse-shrink` is "
    "set, turn that setting off for this version.",
)
SOA_OUTLASTS_SIGNATURES = warning(
    "soa-outlasts-signatures",
    "The SOA's expiry is {expire}, but signatures last {life}. A secondary that loses contact with its primary would "
    "serve expired signatures.",
    "lower the SOA's expiry, or raise the signatures' validity.",
    "RFC 6781 §4.4.1",
)
VERSION_UNUSABLE = error("version-unusable", "The new version could not be accepted: {cause}.", "fix that, and reload.")
NOT_SERVED = error(
    "not-served",
    "The server has no version of this zone that it may serve.",
    "look in the server's log for the reason, and fix that.",
)
ZONE_RENAMED = error(
    "zone-renamed",
    "{path} held this zone, and now holds {other}",
    "put the right file back. If the change is intended, give the zone's `name` in the configuration, or --origin.",
)
CATALOG_INCOMPLETE = warning(
    "catalog-incomplete",
    "Some members of this catalog are not known, because {cause}. Until they are, {effect}.",
    "fix that, or give that zone's `name` in the configuration.",
    "RFC 9432 §6",
)
EDIT_OVERRULED = warning(
    "edit-overruled",
    "The zone file has a record that a dynamic update removed. The record stays removed.",
    "remove the record from the file. If you want it back, add it by a dynamic update.",
    "RFC 2136 §3.5",
)
FILE_OUTDATED = error(
    "file-outdated",
    "The zone file has serial {serial}, so it is older than the file that included the dynamic updates up to serial "
    "{updates}.",
    "put the newer file back, or write it with `rootward dump --unsigned`. To go back on purpose, raise the serial.",
    "RFC 2136 §3.5",
)
PRIMARY_BEHIND = warning(
    "primary-behind",
    "{primary} has serial {serial}, which is below the {held} that this server has, so the zone does not count as "
    "refreshed.",
    "raise the serial on that primary. Otherwise this copy expires by its SOA's timer, and that primary's version is "
    "then transferred.",
    "RFC 1034 §4.3.5",
)
