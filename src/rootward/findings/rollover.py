"""Why a step in a key rollover is unsafe, and what key management needs from the operator."""

from rootward.findings.model import error, warning

_FORCE = " `sign --force` goes ahead, at the price of an outage."

DS_MISMATCH = error(
    "ds-mismatch",
    "The parent's DS, as seen {when}, names key {expected}, but the DNSKEY RRset would be signed by {found}.",
    "restore that key, or have the DS changed. After the change, or if that was never the parent's DS, give the "
    "parent's current DS records to `rootward roll {name} --ds-seen FILE`.",
    "RFC 4035 §5.2",
    9,
)
DS_STRANDED = error(
    "ds-stranded",
    "The parent or a cache may hold a DS for key {tags} {until}, and this version would not validate under it.",
    "restore that key, and replace it with `rootward roll`." + _FORCE,
    "RFC 6781 §4.1.2",
    9,
)
KEY_WITHDRAWN_EARLY = error(
    "key-withdrawn-early",
    "Caches may hold signatures by key {tags} {until}, and the new DNSKEY RRset lacks that key.",
    "keep the key published until those signatures have left the caches.",
    "RFC 6781 §4.1.1",
    9,
)
KEY_USED_EARLY = error(
    "key-used-early",
    "Caches may hold a DNSKEY RRset without key {tags} {until}, and no other key signs these records.",
    "go on signing with the old key until the new key has been published for a TTL. If another signer made the last "
    "version, give this signer the same keys.",
    "RFC 6781 §4.1.1",
    9,
)
ENTRY_KEY_REPLACED = error(
    "entry-key-replaced",
    "The previous DNSKEY RRset is signed by key {before} and the new one by key {after}, so one DS cannot fit both.",
    "sign the DNSKEY RRset with both keys until the DS has changed. If the parent has a DS for each, give its DS "
    "RRset as --anchor.",
    "RFC 6781 §4.1.2",
    9,
)
POLICY_UNSAFE = error("policy-unsafe", "The policy cannot be followed: {cause}.", "{fix}", "RFC 7583 §3")
ROLL_REFUSED = error("roll-refused", "No rollover was started, because {cause}.", "{fix}")
KEY_STATE = error(
    "key-state",
    "The key state in {path} cannot be read: {cause}.",
    "restore the file from a backup. Without it the keys are treated as newly found, and any rollover stops where it "
    "is.",
)
KEY_STATE_UNWRITABLE = warning(
    "key-state-unwritable",
    "{path} cannot be written, so no rollover can start or end, and only the previous output shows what caches hold.",
    "make the key directory writable.",
)
KEYS_UNUSABLE = error("keys-unusable", "The zone's keys cannot be used: {cause}.", "fix that file, directory or token.")
KEY_CHANGES_PAUSED = warning(
    "keys-stand-still",
    "Signatures are renewed under the last good policy, but no key changes until the fault that stopped key "
    "management is fixed.",
    "run `rootward status {name}` to see the fault, and fix it.",
    "RFC 6781 §4.4.2",
)
HISTORY_UNWRITTEN = warning(
    "history-unwritten",
    "The zone's history cannot be kept up to date ({cause}), "
    "so its serial would fall if the state directory were lost.",
    "make {path} writable, or point --keys at another directory.",
)
POLICY_MISSING = warning(
    "policy-missing",
    "The policy file has gone from {directory}, so the last policy stays in force.",
    "restore the file. For the defaults, write an empty policy.toml.",
)
SERVER_BEHIND = warning(
    "server-behind",
    "`rootward serve` last served other keys, and its secondaries may do so until {until}. The rollover waits.",
    "start or reload that server. If it is gone for good and this output is served in its place, sign once with "
    "--take-over.",
    "RFC 6781 §4.1",
)
SIGNED_IN_THE_FUTURE = error(
    "signed-in-the-future",
    "The zone was last signed at {last}, which is {span} from now, so its signatures are not yet valid.",
    "check the clock, and sign it again.",
    "RFC 4035 §5.3.1",
    8,
)
DS_NOT_SAFE = error(
    "ds-not-safe",
    "The DS of key {tag} is not safe to submit now, because {cause}.",
    "wait until `rootward status {name}` asks for it. --all prints it regardless.",
    "RFC 6781 §4.1.2",
)
UNSIGNED_CACHED = warning(
    "unsigned-cached",
    "If the zone was served unsigned before, caches may hold its unsigned records until {until}.",
    "add no DS before then.",
    "RFC 6781 §4.1.2",
)
DS_UNCERTAIN = warning(
    "ds-uncertain",
    "The zone has several key-signing keys and no CDS, and no history was found, so some DS may not be safe to submit.",
    "give its key directory with --keys.",
    "RFC 6781 §4.1.2",
)
CLOCK_JUMPED = warning(
    "clock-jumped",
    "The clock has jumped {direction} by {span} since the last run. No wait in a rollover is cut short by that.",
    "check the clock: signatures that are made while it is wrong do not validate.",
)
CLOCK_UNSET = error(
    "clock-unset",
    "The clock says {now}, long before the zone was last signed. Signatures made now would have expired.",
    "set the clock. Until then the last version stays as it is.",
)
SIGNING_STOPPED = error(
    "signing-stopped",
    "The zone was last signed {last}, and its first signature {expires} ({when}).",
    "sign it now, and check why its scheduled signing stopped.",
    "RFC 6781 §4.4.2",
)
NEVER_SIGNED = error(
    "never-signed",
    "This zone has not been signed from the directory {directory}.",
    "sign the zone, or point --keys at its key directory.",
)
VERSION_REJECTED = error(
    "version-held-back",
    "The last new version was rejected: {cause}",
    "fix that, and then sign the zone or reload its server.",
)
DS_CHANGE_WANTED = warning(
    "ds-change-wanted",
    "The parent has not yet been seen to publish {what}.",
    "{how} Then give the parent's DS records to `rootward roll {name} --ds-seen FILE`, or set check-parent in the "
    "policy.",
    "RFC 7344 §4",
)
PARENT_UNCLEAR = warning(
    "parent-unclear",
    "The parent's DS records could not be determined, because {cause}.",
    "if this lasts, check the parent's name servers.",
)
OFFLINE_UNSIGNED = error(
    "offline-unsigned",
    "The offline key has not signed {what}.",
    "run `rootward offline request`, then `sign` on the offline machine, then `import`.",
)
OFFLINE_RUNS_OUT = warning(
    "offline-runs-out",
    "The offline key's signatures last only until {when}.",
    "run `rootward offline request`, then `sign` on the offline machine, then `import`.",
)
OFFLINE_KSK_DUE = warning(
    "offline-ksk-due",
    "The policy calls for a new KSK, which only the offline machine can make.",
    "make it there with `rootward keygen`, copy its .key file here, and run `rootward offline request`.",
)
OFFLINE_FILE = error("offline-file", "{path}: {cause}.", "give a file as `rootward offline` writes it.")
DS_FILE = error(
    "ds-file",
    "{path} is not empty, but has no DS of this zone.",
    "give the DS records that the parent publishes, as `dig ZONE DS` prints them, or an empty file for none.",
)
DS_FILE_EMPTY = warning(
    "ds-file-empty",
    "{path} is empty, which says that the parent no longer has a DS. An export that failed looks the same.",
    "check with `dig {name} DS`. If the parent still has a DS, give it to `rootward roll {name} --ds-seen FILE`.",
)
