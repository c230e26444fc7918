from rootward import limits
from support.needs import PROJECT

PAGE = PROJECT / "docs/reference/limits.md"


def test_the_manual_has_every_limit_with_its_value():
    rows = [line.split(" | ")[:2] for line in PAGE.read_text().splitlines() if line[:3] == "| `"]
    named = [value for value in vars(limits).values() if isinstance(value, limits.Limit)]
    assert sorted(rows) == sorted([f"| `{limit.name}`", f"{limit.value:,} {limit.unit}"] for limit in named)
