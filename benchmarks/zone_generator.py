"""Write a benchmark zone: of every ten names, five hosts, one mail domain, and four delegations, two with a DS."""

import random
import sys
from collections.abc import Iterator
from pathlib import Path

ORIGIN = "bench.test."
_LETTERS = "abcdefghijklmnopqrstuvwxyz"


def owners(count: int) -> Iterator[str]:
    """The names are not in canonical order, as few real files are."""
    chance = random.Random(count)
    for number in range(count):
        yield "".join(chance.choices(_LETTERS, k=chance.randrange(3, 11))) + str(number)


def hosts(count: int) -> list[str]:
    """The names that have addresses."""
    return [f"{owner}.{ORIGIN}" for number, owner in enumerate(owners(count)) if number % 10 < 5]


def lines(count: int) -> Iterator[str]:
    chance = random.Random(0)
    yield from (f"$ORIGIN {ORIGIN}", "$TTL 3600", "@ IN SOA ns1 hostmaster 1 7200 3600 1209600 3600")
    for server in (1, 2):
        yield from (f"@ IN NS ns{server}", f"ns{server} IN A 192.0.2.{server}")
    for number, owner in enumerate(owners(count)):
        for record in _records(number, chance):
            yield f"{owner} IN {record}"


def _records(number: int, chance: random.Random) -> list[str]:
    high, low = divmod(number, 1 << 16)
    servers = [f"NS {letter}.ns{number % 97}.example.net." for letter in "ab"]
    match number % 10:
        case 0 | 1 | 2 | 3 | 4:
            return [f"A 203.0.113.{number % 250}", f"AAAA 2001:db8::{high:x}:{low:x}"]
        case 5:
            return ["MX 10 mail.example.net.", 'TXT "v=spf1 include:example.net -all"']
        case 6 | 7:
            return [*servers, f"DS {low} 13 2 {chance.randbytes(32).hex().upper()}"]
        case _:
            return servers


def write(path: Path, count: int) -> Path:
    with path.open("w") as file:
        file.writelines(f"{line}\n" for line in lines(count))
    return path


if __name__ == "__main__":
    write(Path(sys.argv[2]), int(sys.argv[1]))
