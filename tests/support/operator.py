"""A zone that is signed by the real commands, in this process, under a clock that the test moves."""

import json
from pathlib import Path

from rootward.wire import times
from support.signing import NOW, records
from support.zones import zone_text

SIGNED = Path("example.zone.signed")
KEYS = Path("keys")


class Operator:
    """Runs the commands for the zone `example`, each at the time `now`."""

    def __init__(self, run, body="www A 192.0.2.80"):
        self.run = run
        self.now = NOW
        Path("example.zone").write_text(zone_text(body))

    def __call__(self, *arguments, expect=0):
        return self.run(*arguments, "--now", times.format_timestamp(self.now), expect=expect)

    def policy(self, text):
        KEYS.mkdir(exist_ok=True)
        (KEYS / "policy.toml").write_text(text)

    def sign(self, *options, after=0, expect=0):
        """Move the clock on by `after`, sign, and return the JSON result."""
        self.now += after
        return json.loads(self("sign", "example.zone", "--json", *options, expect=expect).stdout)

    def status(self, expect=0):
        return json.loads(self("status", "example", "--json", expect=expect).stdout)

    def roll(self, *options, expect=0):
        return self("roll", "example", *options, expect=expect)

    def saw(self, ds=None, expect=0):
        """Confirm these DS records as the parent's, or else those that the CDS asks for."""
        Path("ds").write_text(self.cds if ds is None else ds)
        return self.roll("--ds-seen", "ds", expect=expect)

    def settle(self, *options, rounds=6, step=2 * times.DAY):
        """Sign until a rollover has had time to end, with a parent that follows the CDS."""
        for _ in range(rounds):
            self.sign(*options, after=step)
            if records(self.text, "CDS"):
                self.saw()

    @property
    def text(self):
        return SIGNED.read_text()

    @property
    def cds(self):
        """The DS records that the zone's CDS asks for. Algorithm 0 asks for none."""
        rdatas = [row[3] for row in records(self.text, "CDS")]
        return "".join(f"example. 3600 IN DS {' '.join(rdata)}\n" for rdata in rdatas if rdata[1] != "0")

    @property
    def keys(self):
        """The flags and the algorithm of each DNSKEY."""
        return sorted(f"{row[3][0]}/{row[3][2]}" for row in records(self.text, "DNSKEY"))

    def signers(self, rtype):
        """The tags of the keys that sign RRsets of this type."""
        return {int(row[3][6]) for row in records(self.text, f"RRSIG {rtype}")}


def finding_codes(report):
    return {finding["code"] for finding in report["findings"]}
