"""The name servers of a resolv.conf."""

import contextlib
import ipaddress
import re
from pathlib import Path

from rootward.zone import decoding

PATH = Path("/etc/resolv.conf")
_NAME_SERVER = re.compile(r"^[^\S\n]*nameserver[^\S\n]+([^\s#;]+)", re.MULTILINE)


def name_servers() -> list[str]:
    """As in the C library, a line that cannot be read is passed over. A missing file has none."""
    try:
        text = decoding.read_text(PATH)
    except OSError:
        return []
    found = []
    for word in _NAME_SERVER.findall(text):
        with contextlib.suppress(ValueError):
            found.append(str(ipaddress.ip_address(word)))
    return list(dict.fromkeys(found))
