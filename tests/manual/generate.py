"""Write the reference pages that follow from the code. `make docs` runs this."""

from manual import commands_page, findings_page, settings_page
from support.needs import PROJECT

PAGES = {
    "docs/reference/commands.md": commands_page.page,
    "docs/reference/settings.md": settings_page.page,
    "docs/reference/findings.md": findings_page.page,
}

if __name__ == "__main__":
    for path, page in PAGES.items():
        (PROJECT / path).write_text(page(), encoding="utf-8")
