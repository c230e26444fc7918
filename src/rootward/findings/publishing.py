"""What the pre-publication check finds, and what accidents leave behind."""

from rootward.findings.model import error, warning

DS_STILL_OUT = error(
    "ds-still-out",
    "The zone cannot go unsigned yet, because {evidence}.",
    "keep it signed. To end DNSSEC, run `rootward roll {name} --off`, and give `--ds-seen` an empty file once the DS "
    "is gone. If those keys are not this server's, give it other --keys.",
    "RFC 8078 §4",
    9,
)
HISTORY_MISSING = error(
    "history-missing",
    "The zone cannot go unsigned, because {directory} has no history of it, and so nothing rules out a DS.",
    "restore that directory. If it is lost and the DS has left the parent and the caches, give a new --state.",
    "RFC 8078 §4",
    9,
)
SIGNATURES_DROPPED = error(
    "signatures-dropped",
    "The last version was signed and this one is not, so it is bogus if the parent still has a DS.",
    "give the signed version. If the DS has left the parent and the caches, set `sign = false` or give --no-sign.",
    "RFC 8078 §4",
    9,
)
ZONE_SHRANK = warning(
    "zone-shrank",
    "The zone had {before} names, and this version has only {after}.",
    "check that its file or its primary is whole. With `refuse-shrink`, turn that off for a version that is meant.",
)
SOA_OUTLASTS_SIGNATURES = warning(
    "soa-outlasts-signatures",
    "The SOA's expiry is {expire}, but signatures last {life}. A secondary that is cut off would serve expired ones.",
    "lower the expiry, or raise the validity.",
    "RFC 6781 §4.4.1",
)
VERSION_UNUSABLE = error("version-unusable", "The new version could not be taken: {cause}.", "fix that, and reload.")
NOT_SERVED = error(
    "not-served", "The server has no version of this zone that it may serve.", "see its log, and act on what that says."
)
ZONE_RENAMED = error(
    "zone-renamed",
    "{path} held this zone, and now holds {other}",
    "put the right file back. If this is meant, give the zone's `name` in the configuration, or --origin.",
)
CATALOG_INCOMPLETE = warning(
    "catalog-incomplete",
    "Some members of this catalog are not known, because {cause}. Until they are, {effect}.",
    "fix that, or give that zone's `name` in the configuration.",
    "RFC 9432 §6",
)
EDIT_OVERRULED = warning(
    "edit-overruled",
    "The zone file has a record that a dynamic update removed. It stays removed.",
    "remove it from the file. If it is wanted, add it by an update.",
    "RFC 2136 §3.5",
)
FILE_OUTDATED = error(
    "file-outdated",
    "The zone file has serial {serial}, so it is older than the file that took in the updates up to serial {updates}.",
    "put the newer file back, or write it with `rootward dump --unsigned`. To go back on purpose, raise the serial.",
    "RFC 2136 §3.5",
)
PRIMARY_BEHIND = warning(
    "primary-behind",
    "{primary} has serial {serial}, which is below the {held} that is held, so it does not confirm this copy.",
    "raise its serial. Otherwise this copy expires by its SOA's timer, and that primary's version is then taken.",
    "RFC 1034 §4.3.5",
)
