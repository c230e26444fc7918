import json

import pytest

from rootward.testing import Lab, dnssec_lab  # noqa: F401


@pytest.fixture(scope="session")
def lab():
    with Lab() as running:
        yield running


@pytest.fixture
def explain(run, lab, tmp_path):
    """Gives the JSON."""

    def explain(*arguments, inside=lab, flags=None):
        report = json.loads(
            run("explain", *arguments, "--json", *(flags or inside.flags(tmp_path)), expect=None).stdout
        )
        report["codes"] = [finding["code"] for finding in report["findings"]]
        return report

    return explain
