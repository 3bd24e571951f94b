"""The manual, against the product."""

import re
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from pydantic import BaseModel
from typer.main import get_command

from mpcd.cli import app
from mpcd.site.schema import SiteFile
from mpcd_models.planners import METHODS

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
MANUAL = sorted(DOCS.glob("*.md"))
PAGES = [*sorted(ROOT.glob("*.md")), *MANUAL]
CODE = re.compile(r"```.*?```|`[^`\n]+`", re.DOTALL)


def words_in_code(text):
    return set(re.findall(r"[\w-]+", " ".join(CODE.findall(text))))


def links(text):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", CODE.sub("code", text))


def keys_under(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield field.alias or name
            yield from keys_under(field.annotation)
    for inner in get_args(annotation):
        yield from keys_under(inner)


def reference():
    """Each part of the reference, with the schema's keys for the sections in its heading."""
    for part in (DOCS / "site-file.md").read_text().split("\n## ")[1:]:
        sections = re.findall(r"\[(\w+)", part.partition("\n")[0])
        keys = {key for s in sections for key in keys_under(SiteFile.model_fields[s].annotation)}
        if sections:
            yield sections, keys, part


def test_every_key_of_the_site_file_is_described_or_a_link_away():
    described = {"version"}
    for sections, keys, part in reference():
        linked = [(DOCS / (page or "site-file.md")).read_text() for page, _ in links(part)]
        assert keys - words_in_code("\n".join([part, *linked])) == set(), sections
        described.update(sections)
    assert described == set(SiteFile.model_fields)


def test_every_key_in_the_reference_exists():
    for sections, keys, part in reference():
        listed = words_in_code("\n".join(re.findall(r"^\|([^|]*)", part, re.MULTILINE)))
        assert listed - keys - {"NAME", *sections} == set()


def test_every_command_flag_and_method_is_described():
    commands = get_command(app).commands
    flags = {flag for c in commands.values() for p in c.params for flag in p.opts if "--" in flag}
    assert set(commands) <= words_in_code((DOCS / "commands.md").read_text())
    manual = words_in_code("\n".join(page.read_text() for page in PAGES))
    assert {*flags, *METHODS} - manual == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in links(page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_the_readme_lists_every_page():
    listed = {ROOT / name for name, _ in links((ROOT / "README.md").read_text())}
    assert set(MANUAL) - listed == set()


def test_the_manual_builds_as_a_site_with_the_librarys_reference(tmp_path):
    command = sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Switch only at multiples" in (tmp_path / "search/search_index.json").read_text()
