"""The manual as a whole: its links, its reference, and that `make figures` covers its results."""

import json
import re

import pytest
from support import ROOT

import cope_abm
from cope_abm.scenario.built_in import BUILT_IN
from cope_abm.scenario.spec import Spec
from cope_abm.scenario.table import Table
from docs.remake import parts, reference
from docs.remake.pictures import PICTURES
from docs.remake.results import TABLES
from docs.remake.tables import pages, tables_in


def anchors(page):
    """As GitHub makes them from the headings."""
    prose = re.sub(r"```.*?```", "", page.read_text("utf-8"), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}


@pytest.mark.parametrize(
    "page",
    [*pages(), ROOT / "CONTRIBUTING.md", ROOT / "benchmarks/README.md"],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_links_lead_somewhere(page):
    broken = []
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{file}#{anchor}")
    assert broken == []


def test_the_reference_is_that_of_todays_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.reference(), "run `make reference`"
    assert json.loads(parts.PARTS.read_bytes()) == parts.parts(), "run `make reference`"


def test_the_reference_has_every_public_name_and_each_loads():
    listed = {name for section in reference.PUBLIC.values() for name in section if "." not in name}
    assert listed == set(cope_abm.__all__)
    assert all(getattr(cope_abm, name).__doc__ for name in listed)


def test_every_scenario_key_and_part_is_documented():
    names = ("scenarios", "mechanisms")
    manual, keys = "".join((ROOT / f"docs/{name}.md").read_text("utf-8") for name in names), []
    for name, default in Spec():
        keys += [f"{name}.{key}" for key, _ in default] if isinstance(default, Table) else [name]
    keys += [name for parts in BUILT_IN.values() for name in parts]
    assert [key for key in keys if f"`{key}`" not in manual] == []


def test_each_table_of_results_stands_once_and_can_be_made_again():
    assert sorted(table.name for page in pages() for table in tables_in(page)) == sorted(TABLES)


def test_each_picture_is_shown_and_can_be_made_again():
    text = "".join(page.read_text("utf-8") for page in pages())
    shown = set(re.findall(r"!\[.*?\]\((?:docs/)?(.*?)\)", text))
    assert shown == set(PICTURES) == {file.name for file in ROOT.glob("docs/*.png")}
