"""Short histories that need a rare order of accidents, which a quick random run would miss."""

import pytest

from simulation.accidents import Accidents
from simulation.steps import play

HISTORIES = {
    "a TTL is raised after a kill left two versions open": [
        (
            "set_up",
            {
                "is_inline": True,
                "policy": 'keys = "split"\nzsk-lifetime = "12d"',
                "nsec3": True,
                "serial": 2026010100,
                "ds": "reported",
                "roll_flags": "",
            },
        ),
        ("time_passes", {"span": 259200, "kill": 1}),
        ("key_directory_suffers", {"fault": "typo"}),
        ("edit", {"raises_serial": False, "ttl": 172800, "kill": 2}),
        ("server_starts", {"settings": "sign = true", "kill": None}),
        ("key_directory_is_restored", {}),
        ("change_signer", {}),
        ("time_passes", {"span": 86400, "kill": None}),
    ],
    "a key is withdrawn in the step that asks for another's DS": [
        (
            "set_up",
            {
                "is_inline": True,
                "policy": "",
                "nsec3": True,
                "serial": 1,
                "ds": "submitted",
                "roll_flags": "--algorithm ED25519",
            },
        ),
        ("clock_jumps", {"error": 259200, "reboots": False}),
        ("time_passes", {"span": 86400, "kill": 5}),
        ("roll", {"roll_flags": "--algorithm 13", "kill": 2}),
        ("update", {"name": "s0", "host": 1, "ttl": 259200, "times": 1, "kill": None}),
    ],
    "the history is lost while several keys sign": [
        (
            "set_up",
            {
                "is_inline": True,
                "policy": "cds = false",
                "nsec3": False,
                "serial": 2026010100,
                "ds": "reported",
                "roll_flags": "",
            },
        ),
        ("roll", {"roll_flags": "--emergency", "kill": None}),
        ("change_policy", {"policy": 'keys = "split"'}),
        ("history_is_lost", {"has_backup": False}),
    ],
    "cron's history is lost during an emergency rollover": [
        ("set_up", {"is_inline": False, "policy": "", "nsec3": False, "serial": 1, "ds": "reported", "roll_flags": ""}),
        ("change_policy", {"policy": 'keys = "split"\nzsk-lifetime = "12d"'}),
        ("roll", {"roll_flags": "--emergency", "kill": 5}),
        ("state_directory_is_lost", {"has_backup": False, "settings": ""}),
        ("edit", {"raises_serial": False, "ttl": 172800, "kill": 0}),
        ("output_is_lost", {}),
        ("history_is_lost", {"has_backup": False}),
    ],
    "DNSSEC is turned on again beside a stopped server": [
        (
            "set_up",
            {
                "is_inline": False,
                "policy": 'keys = "split"',
                "nsec3": False,
                "serial": 4294967293,
                "ds": "reported",
                "roll_flags": "",
            },
        ),
        ("roll", {"roll_flags": "--off", "kill": None}),
        ("time_passes", {"span": 259200, "kill": None}),
        ("state_directory_is_lost", {"has_backup": False, "settings": "sign = true"}),
        ("operator_submits_ds", {}),
        ("operator_reports_ds", {}),
        ("edit", {"raises_serial": True, "ttl": 3600, "kill": 5}),
        ("ten_days_pass", {}),
        ("roll", {"roll_flags": "--on", "kill": None}),
    ],
    "the server is killed as it goes unsigned": [
        (
            "set_up",
            {
                "is_inline": True,
                "policy": 'algorithm = "ED25519"',
                "nsec3": True,
                "serial": 4294967293,
                "ds": "none",
                "roll_flags": "--role ksk",
            },
        ),
        ("server_starts", {"settings": "sign = false", "kill": 2}),
        ("time_passes", {"span": 600, "kill": 3}),
        ("time_passes", {"span": 7200, "kill": 0}),
        ("state_directory_is_lost", {"has_backup": False, "settings": ""}),
        ("operator_submits_ds", {}),
    ],
    "cron signs beside a server that has gone unsigned": [
        (
            "set_up",
            {
                "is_inline": True,
                "policy": 'keys = "split"',
                "nsec3": True,
                "serial": 4294967293,
                "ds": "none",
                "roll_flags": None,
            },
        ),
        ("server_starts", {"settings": "sign = false", "kill": None}),
        ("cron_signs_beside_the_server", {"kill": None}),
        ("file_is_half_written", {"lines_lost": 2, "is_mid_line": True}),
        ("state_directory_is_lost", {"has_backup": True, "settings": ""}),
        ("time_passes", {"span": 86400, "kill": None}),
        ("edit", {"raises_serial": False, "ttl": 172800, "kill": None}),
        ("server_starts", {"settings": "sign = true", "kill": 3}),
        ("parent_follows_cds", {}),
    ],
    "an old store comes back while a key file is faulty": [
        ("set_up", {"is_inline": True, "policy": "", "nsec3": False, "serial": 1, "ds": "none", "roll_flags": None}),
        ("time_passes", {"span": 86400, "kill": 3}),
        ("operator_submits_ds", {}),
        ("state_directory_is_backed_up", {}),
        ("change_policy", {"policy": 'keys = "split"'}),
        ("ten_days_pass", {}),
        ("key_directory_suffers", {"fault": "junk key"}),
        ("state_directory_is_lost", {"has_backup": True, "settings": "sign = true"}),
    ],
    "the served version is from a fast clock": [
        (
            "set_up",
            {
                "is_inline": False,
                "policy": 'keys = "split"',
                "nsec3": True,
                "serial": 4294967293,
                "ds": "none",
                "roll_flags": "",
            },
        ),
        ("clock_jumps", {"error": 31536000, "reboots": True}),
        ("edit", {"raises_serial": False, "ttl": 3600, "kill": 5}),
        ("ten_days_pass", {}),
        ("ten_days_pass", {}),
    ],
}


@pytest.mark.parametrize("name", HISTORIES)
def test_a_rare_history_causes_no_outage(name):
    play(Accidents(), HISTORIES[name])
