import re

import pytest

from pipelines.cli import SUBCOMMANDS, main
from tests.manual import PAGES, ROOT, name_of, prose_of


def links_of(page):
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose_of(page)))
    return [target.partition("#") for target in targets if not re.match(r"[a-z]+:", target)]


def anchors_of(page):
    """Return the anchors that GitHub makes for the page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)$", prose_of(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    def leads_somewhere(path, anchor):
        target = page.parent / path if path else page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    assert [f"{path}#{anchor}" for path, _, anchor in links_of(page) if not leads_somewhere(path, anchor)] == []


def test_the_readme_lists_every_page():
    listed = {ROOT / path for path, _, _ in links_of(ROOT / "README.md")}
    assert set(ROOT.glob("docs/*.md")) - listed == set()


@pytest.mark.parametrize("command", SUBCOMMANDS)
def test_the_reference_has_every_flag(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    usage = capsys.readouterr().out.partition("\n\n")[0]
    opening, *sections = prose_of(ROOT / "docs/command.md").split("\n## ")
    (section,) = (each for each in sections if each.startswith(f"{command}\n"))
    assert set(re.findall(r"--[a-z-]+", usage)) - set(re.findall(r"--[a-z-]+", opening + section)) == set()
