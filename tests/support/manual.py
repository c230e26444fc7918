"""The examples in the manual."""

import re

from support.needs import PROJECT


def blocks(page, language):
    found = re.findall(
        rf"^```{language}(?: title=\S+)?\n(.*?)^```", (PROJECT / page).read_text(), re.DOTALL | re.MULTILINE
    )
    assert found, f"{page} has no {language} example"
    return found
