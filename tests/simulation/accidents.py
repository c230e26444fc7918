"""The steps of a history, and what must hold after each.

A zone is either signed by the server, while cron may run `sign` to no purpose, or signed by cron for the server to
load. Left out are the combinations after which nothing on the machine can know what was published, such as losing
the store while the keys are away. A version that the server has stored is taken to reach the secondaries.
"""

import json
import re
import shutil

import dns.rdata
import dns.update

from rootward.server.zones.zone_keys import without_signing
from rootward.wire import names
from rootward.zone.nodes import rrsets_of
from simulation.internet import Internet, Version
from simulation.machine import Machine
from simulation.steps import step
from support.signing import DAY, HOUR, validate_with_dnspython

YEAR = 365 * DAY
LONGEST_TTL = 3 * DAY
ZONE = """$ORIGIN example.
$TTL 3600
@ SOA ns hostmaster {serial} 7200 3600 604800 300
@ NS ns
@ TXT "edit 0"
ns A 192.0.2.1
s0 A 192.0.2.0
s1 A 192.0.2.0
y A 192.0.2.9
z A 192.0.2.9
"""
POLICIES = ["", 'keys = "split"', 'keys = "split"\nzsk-lifetime = "12d"', 'algorithm = "ED25519"', "cds = false"]
ROLL_FLAGS = ["", "--role ksk", "--algorithm ED25519", "--algorithm 13", "--emergency", "--off", "--on"]
KILLS = [None, None, None, None, 0, 1, 2, 3, 5]
"""After how many writes the process dies."""
EITHER = [False, True]


def while_inline(self):
    return self.machine.manager and self.is_inline


class Accidents:
    def __init__(self):
        self.machine, self.internet = Machine(on_kill=self._transfer), Internet()
        directory = self.machine.directory
        self.file, self.output = directory / "example.zone", directory / "example.zone.signed"
        self.history, self.policy_file = self.machine.keys / "example.state.json", self.machine.keys / "policy.toml"
        self.junk = self.machine.keys / "Kexample.+013+00001.key"
        self.keys_elsewhere, self.backup = directory / "keys.away", directory / "state.backup"
        self.updates, self.updates_in_backup = {}, {}
        """For each record that an acknowledged update touched, whether it must be served."""
        self.dump = self.cds_overruled = self.history_in_backup = None
        self.faults = set()
        self.may_lack_keys = self.history_lags = self.has_loaded_half = False
        self.excused_until = 0
        self.is_checked = self.may_go_unsigned = False

    @step(
        weight=0,
        is_inline=[True, True, False],
        policy=POLICIES,
        nsec3=EITHER,
        serial=[1, 2026010100, 2**32 - 3],
        ds=["reported", "submitted", "none"],
        roll_flags=[None, *ROLL_FLAGS[:3]],
    )
    def set_up(self, is_inline, policy, nsec3, serial, ds, roll_flags):
        """Only the first run is told of NSEC3."""
        self.is_inline, self.policy, self.nsec3, self.text = is_inline, policy, nsec3, ZONE.format(serial=serial)
        self.machine.keys.mkdir()
        self.policy_file.write_text(policy)
        self.file.write_text(self.text)
        if is_inline:
            self._start("sign = true\n" + 'denial = "nsec3"' * nsec3)
        else:
            self._sign(*["--nsec3"] * nsec3)
            self._start()
        if ds != "none":
            self.time_passes(DAY, None)
            self.operator_submits_ds()
        if ds == "reported":
            self.operator_reports_ds()
        if roll_flags is not None:
            self.roll(roll_flags, None)

    # What the machine does

    def _start(self, settings=None):
        if self.is_inline:
            self.machine.start(self.file, "sign = true" if settings is None else settings)
        else:
            self.machine.start(self.output, "verify = true")
        self.may_lack_keys = "keys away" in self.faults
        self._after_loading()

    def _reload(self):
        self.machine.log.clear()
        self.machine.reload()
        self._after_loading()
        served = self.internet.version
        if self.is_inline and served and self.file.read_text() == self.text and not self._has_last_edit(served):
            self._check_rejection_is_reported()

    def _after_loading(self):
        self.has_loaded_half = self.file.read_text() != self.text or (
            self.has_loaded_half and not (self.machine.manager and not self.machine.rejections())
        )
        self._run_events()

    def _run_events(self):
        self._transfer()
        if self.machine.manager:
            self.machine.run_events()
            self._transfer()
            if self.is_inline and not self.machine.rejections():
                self._history_catches_up()

    def _history_catches_up(self):
        """It does with each signing that goes well."""
        if not self.faults and self.internet.version.is_signed:
            self.history_lags = False

    def _transfer(self):
        if zone := self.machine.served():
            self.internet.transfer(Version(list(rrsets_of(zone.packed_nodes()))), self.machine.now)

    def _sign(self, *options):
        result = self.machine.run("sign", self.file, "--jobs", 1, *options)
        assert result.code == 0 or result.stderr, "a run failed without a word"
        if not self.is_inline and self.machine.manager:
            self.machine.reload()
            if result.code == 0:
                self._history_catches_up()
        self._run_events()
        return result

    def _status(self):
        result = self.machine.run("status", "example", "--json")
        return json.loads(result.stdout) if result.stdout else None

    def _has_signed_version(self):
        """Whether something besides the key directory shows which keys the zone has."""
        return self.machine.served() and (self.is_inline or self.output.exists())

    def _has_last_edit(self, version):
        edit = re.search(r"edit \d+", self.text)[0].encode()
        return version.has(names.from_text("example."), bytes([len(edit)]) + edit)

    def _check_rejection_is_reported(self):
        assert any(line.startswith("ERROR") for line in self.machine.log), "a rejection is not in the log"
        assert self.machine.rejections(), "a rejection is in no metric"
        if not self.faults & {"keys away", "history"}:
            assert not self._status()["ok"], "a rejection is not in the status"

    # Ordinary work

    @step(weight=6, span=[600, 2 * HOUR, DAY, 3 * DAY], kill=KILLS)
    def time_passes(self, span, kill):
        self.machine.now += span
        self.is_checked = False
        with self.machine.killing_after(kill):
            self._run_events() if self.is_inline else self._sign()
            self.is_checked = True

    @step()
    def ten_days_pass(self):
        """That is long enough for signatures that nobody renews to come to their end."""
        for _ in range(4):
            self.time_passes(5 * DAY // 2, None)
            self.check_invariants()

    @step(weight=2, raises_serial=EITHER, ttl=[3600, 2 * DAY], kill=KILLS)
    def edit(self, raises_serial, ttl, kill):
        self.text = re.sub(r"(?<=edit )\d+", lambda found: str(int(found[0]) + 1), self.text)
        self.text = re.sub(r"(?m)^(y|y\.example\.\t\d+\tIN)\s(\d+ )?A\s", f"y.example.\t{ttl}\tIN\tA\t", self.text)
        if raises_serial:
            serial = r"(hostmaster\S* )(\d+)"
            self.text = re.sub(serial, lambda found: f"{found[1]}{(int(found[2]) + 1) % 2**32}", self.text)
        self.file.write_text(self.text)
        with self.machine.killing_after(kill):
            self._take_file()

    def _take_file(self):
        if not self.is_inline:
            self._sign()
        elif self.machine.manager:
            self._reload()

    @step(
        weight=4,
        when=while_inline,
        name=["s0", "s1", "u0"],
        host=[0, 1],
        ttl=[None, None, 3600, LONGEST_TTL],
        times=[1, 1, 1, 12],
        kill=KILLS,
    )
    def update(self, name, host, ttl, times, kill):
        """With no TTL it removes the record. A burst first changes another name many times."""
        record = names.from_text(f"{name}.example."), bytes([192, 0, 2, host])
        for number in range(times - 1):
            message = dns.update.UpdateMessage("example.")
            message.replace("busy", 60, "TXT", f"{self.machine.now}-{number}")
            self.machine.update(message)
        self._transfer()
        message = dns.update.UpdateMessage("example.")
        if ttl is None:
            message.delete(name, "A", f"192.0.2.{host}")
        else:
            message.add(name, ttl, "A", f"192.0.2.{host}")
        changes_zone = self.internet.version.has(*record) != (ttl is not None)
        before = self.updates.pop(record, None)
        with self.machine.killing_after(kill):
            if self.machine.update(message) and changes_zone:
                self.updates[record] = ttl is not None
            elif before is not None:
                self.updates[record] = before
            self._run_events()

    @step(when=while_inline)
    def dump_zone(self):
        if zone := self.machine.served():
            self.dump = without_signing(zone, ()).to_text()

    @step(when=lambda self: self.machine.manager and self.is_inline and self.dump and not self.has_loaded_half)
    def dump_becomes_file(self):
        """Updates may have overtaken it. If it is rejected, the operator puts the last file back."""
        if "\nz.example." in self.dump and "edit" in self.dump:
            last, self.text = self.text, self.dump
            self.file.write_text(self.text)
            self._reload()
            if "file-outdated" in self.machine.rejections():
                self.text = last
                self.file.write_text(last)
                self._reload()

    @step(weight=2, roll_flags=ROLL_FLAGS, kill=KILLS)
    def roll(self, roll_flags, kill):
        self.may_go_unsigned |= roll_flags == "--off"
        with self.machine.killing_after(kill):
            self.machine.run("roll", "example", *roll_flags.split())
            self._run_events()

    @step(policy=POLICIES)
    def change_policy(self, policy):
        if "keys away" not in self.faults:
            self.policy = policy
            self.policy_file.write_text(policy)
            self.faults.discard("policy")
            self._run_events()

    @step(when=lambda self: self.internet.version and self.internet.version.cds is not None)
    def parent_follows_cds(self):
        """RFC 7344 §6.2: not back to what it said before the operator's own request."""
        if self.internet.version.cds != self.cds_overruled:
            self.internet.change_ds(self.internet.version.cds, self.machine.now)

    @step()
    def operator_submits_ds(self):
        """Only what `status` asks for."""
        status = self._status()
        if status and any(finding["code"] == "ds-change-wanted" for finding in status["findings"]):
            wanted = frozenset(
                dns.rdata.from_text("IN", "DS", line.split(" DS ")[1]).to_wire() for line in status["ds"]
            )
            self.internet.change_ds(wanted, self.machine.now)
            self.cds_overruled = self.internet.version.cds

    @step()
    def operator_reports_ds(self):
        records = (dns.rdata.from_wire("IN", "DS", data, 0, len(data)) for data in sorted(self.internet.ds))
        path = self.machine.directory / "ds"
        path.write_text("".join(f"example. DS {record}\n" for record in records))
        self.machine.run("roll", "example", "--ds-seen", path)
        self._run_events()

    @step(when=lambda self: not self.faults and not self.history_lags)
    def change_signer(self):
        """From the server to cron or back, with a new state directory."""
        self.machine.stop()
        shutil.rmtree(self.machine.state, ignore_errors=True)
        shutil.rmtree(self.backup, ignore_errors=True)
        self.file.write_text(self.text)
        self.updates, self.dump = {}, None
        if self.is_inline and self.machine.run("sign", self.file, "--jobs", 1, "--take-over").code == 0:
            self.is_inline = False
        else:
            self.is_inline = True
        self._start()

    # Accidents

    @step()
    def server_stops(self):
        self.machine.stop()

    @step(weight=2, settings=["sign = true", "sign = true", "", "sign = false"], kill=KILLS)
    def server_starts(self, settings, kill):
        """--sign may be forgotten, or be turned off too soon."""
        self.may_go_unsigned |= settings == "sign = false" and not self.internet.ds
        with self.machine.killing_after(kill):
            self._start(settings)

    @step(weight=2, when=lambda self: self.is_inline, kill=KILLS)
    def cron_signs_beside_the_server(self, kill):
        if "keys away" not in self.faults:
            with self.machine.killing_after(kill):
                self._sign()

    @step(lines_lost=range(2, 8), is_mid_line=EITHER)
    def file_is_half_written(self, lines_lost, is_mid_line):
        """It stays so until the next edit."""
        self.file.write_text("".join(self.text.splitlines(True)[:-lines_lost]) + "cut A 192." * is_mid_line)
        self._take_file()
        if is_mid_line and self.is_inline and self.machine.manager:
            self._check_rejection_is_reported()

    @step(when=lambda self: self.machine.manager and not self.is_inline and self.output.exists(), is_unsigned=EITHER)
    def wrong_file_is_served(self, is_unsigned):
        """The output is half-written, or is the unsigned zone, for one reload."""
        whole, served = self.output.read_text(), self.internet.version
        if served.is_signed and served.cds != frozenset() and served.is_valid_at(self.machine.now):
            self.output.write_text(self.text if is_unsigned else whole[: whole.rindex("\n", 0, len(whole) // 2) + 1])
            if not self.machine.clock_error and "DNSKEY" in whole:
                self._reload()
                self._check_rejection_is_reported()
            self.output.write_text(whole)
            self._reload()

    @step(
        when=lambda self: "keys away" not in self.faults,
        fault=["typo", "no policy", "junk key", "history", "keys away"],
    )
    def key_directory_suffers(self, fault):
        if fault == "typo":
            self.policy_file.write_text('zsk-lifetme = "90d"')
        elif fault == "no policy":
            self.policy_file.unlink(missing_ok=True)
        elif fault == "junk key":
            self.junk.write_text("example. IN DNSK")
        elif fault == "keys away" and (self.may_go_unsigned or not self._has_signed_version()):
            return
        elif fault == "keys away":
            self.machine.keys.rename(self.keys_elsewhere)
        elif "history" not in self.faults and self.history.exists():
            self.whole_history = self.history.read_text()
            self.history.write_text(self.whole_history[:50])
        else:
            return
        self.faults.add("policy" if fault in ("typo", "no policy") else fault)
        self.history_lags |= fault in ("history", "keys away")
        self._run_events()
        served = self.internet.version
        if self.machine.manager and self.is_inline and fault == "typo" and served.is_signed:
            assert self.machine.rejections(), "a typo in the policy is in no metric"

    @step(weight=2, when=lambda self: self.faults)
    def key_directory_is_restored(self):
        if "keys away" in self.faults:
            shutil.rmtree(self.machine.keys, ignore_errors=True)
            self.keys_elsewhere.rename(self.machine.keys)
        if "history" in self.faults:
            self.history.write_text(self.whole_history)
        self.policy_file.write_text(self.policy)
        self.junk.unlink(missing_ok=True)
        self.faults.clear()
        self.machine.now += 60
        self._run_events() if self.is_inline else self._sign()
        self.may_lack_keys = False

    @step(when=lambda self: not self.faults and self.history.exists())
    def history_is_backed_up(self):
        self.history_in_backup = self.history.read_text()

    @step(when=lambda self: self.machine.served() and not (self.faults or self.history_lags), has_backup=EITHER)
    def history_is_lost(self, has_backup):
        """The keys stay, and so does the last version."""
        if not self.internet.version.is_signed or not (self.is_inline or self.output.exists()):
            return
        if has_backup and self.history_in_backup:
            self.history.write_text(self.history_in_backup)
        else:
            self.history.unlink()
        self.history_lags = True
        self._run_events() if self.is_inline else self._sign()

    @step(when=lambda self: not self.history_lags)
    def output_is_lost(self):
        self.output.unlink(missing_ok=True)
        if not self.is_inline:
            self._sign()

    @step(when=lambda self: self.is_inline and self.machine.state.exists())
    def state_directory_is_backed_up(self):
        shutil.copytree(self.machine.state, self.backup, dirs_exist_ok=True)
        self.updates_in_backup = dict(self.updates), self.text

    @step(when=lambda self: not self.history_lags, has_backup=EITHER, settings=["sign = true", ""])
    def state_directory_is_lost(self, has_backup, settings):
        """The updates in it go with it."""
        self.machine.stop()
        shutil.rmtree(self.machine.state, ignore_errors=True)
        self.updates, self.dump = {}, None
        if has_backup and self.backup.exists():
            shutil.copytree(self.backup, self.machine.state)
            updates, text = self.updates_in_backup
            self.updates = dict(updates) if text == self.text else {}
            self.has_loaded_half = True
        self._start(settings)

    @step(error=[0, 0, YEAR, 3 * DAY, -3 * DAY, -YEAR], reboots=EITHER)
    def clock_jumps(self, error, reboots):
        """Under a fast clock no signature is valid. Across a reboot, a small jump cannot be told from time passing."""
        machine = self.machine
        errors = error, machine.clock_error
        if max(errors) > 0 or (reboots and -3 * DAY in errors) or self.excused_until == float("inf"):
            self.excused_until = float("inf") if error else machine.now + LONGEST_TTL + 2 * DAY
        machine.clock_error = error
        if reboots:
            machine.boots += 1
            machine.stop()
        if not self.is_inline:
            self._sign()
        self._start() if reboots else self._run_events()

    # What must hold

    def no_mix_of_cached_versions_is_bogus(self):
        """If the server has been stopped until all that it gave out has expired, no validator holds any of that."""
        version, now = self.internet.version, self.machine.now
        if version and now >= self.excused_until and (self.machine.manager or now <= version.last_expiration):
            mix = self.internet.bogus_mix(self.machine.now)
            assert mix is None, f"a cache may hold a bogus mix: {mix}"

    def signatures_are_valid(self):
        """Whenever the server runs, the clock is right, and the private keys are available."""
        machine = self.machine
        lacks_keys = self.may_lack_keys or (not self.is_inline and not (self.is_checked and self._cron_can_renew()))
        if machine.served() and not machine.clock_error and not lacks_keys:
            assert self.internet.version.is_valid_at(machine.now), "signatures are served that are not valid"

    def _cron_can_renew(self):
        return "keys away" not in self.faults and self.output.exists()

    def no_acknowledged_update_is_missing(self):
        """A record that the file has taken in is the file's, so it is gone for as long as the file lacks it."""
        for (owner, data), is_wanted in self.updates.items() if self.machine.served() else ():
            is_in_file = re.search(rf"(?m)^{names.to_text(owner)[:2]}\b.*\s192\.0\.2\.{data[3]}$", self.text)
            if not (is_wanted and is_in_file and self.has_loaded_half):
                assert self.internet.version.has(owner, data) == is_wanted, f"an update to {owner} {data} was undone"

    def nsec3_is_kept(self):
        version = self.internet.version
        if version and version.is_signed:
            assert version.has_nsec3 == self.nsec3, "the denial changed"

    def everything_heals(self):
        """Once the faults are fixed, the zone validates, and a rollover that is under way ends in its usual time."""
        self.clock_jumps(0, False) if self.machine.clock_error else None
        self.file.write_text(self.text)
        self.key_directory_is_restored()
        self._start()
        for _ in range(10):
            self.check_invariants()
            keys = self._status()["keys"]
            if not any("being replaced" in key["doing"] for key in keys) or "lifetime" in self.policy:
                break
            self.time_passes(3 * DAY, None)
            self.operator_submits_ds()
            self.operator_reports_ds()
        else:
            raise AssertionError(f"the rollover does not end: {keys}")
        assert self.machine.served(), f"the zone is not served: {self.machine.log[-3:]}"
        if self.internet.version.is_signed:
            assert validate_with_dnspython(self.machine.served().to_text(), self.machine.now)

    def check_invariants(self):
        self.no_mix_of_cached_versions_is_bogus()
        self.signatures_are_valid()
        self.no_acknowledged_update_is_missing()
        self.nsec3_is_kept()
