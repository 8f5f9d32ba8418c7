"""The code in the README and the docs runs, and prints what the page says.

`make docs` runs the tutorials, and checks the links to headings.
"""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cssd_xr as cx
from cssd_xr.cube.layout import VARIABLES

ROOT = Path(__file__).parents[1]
DOCS = [page for page in sorted(ROOT.glob("docs/**/*.md")) if "_build" not in page.parts]
PAGES = [*sorted(ROOT.glob("*.md")), *DOCS]

# A block of Python, and the block of text that directly follows it, which is its output.
EXAMPLE = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def has_examples(page):
    return page.parent.name != "tutorials" and EXAMPLE.search(read(page))


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if has_examples(p)], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, output in EXAMPLE.findall(read(page)):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if output:
            assert printed.split() == output.split()
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", read(page)):
        assert (page.parent / target).exists(), target


def test_each_page_is_linked_from_the_index_beside_it():
    pages = [page for page in DOCS if page.name != "index.md"]
    assert [
        page for page in pages if f"({page.name})" not in read(page.with_name("index.md"))
    ] == []


def test_the_pages_that_docstrings_name_exist():
    sources = "".join(map(read, ROOT.glob("cssd_xr/**/*.py")))
    named = set(re.findall(r"docs/[\w/-]+\.md", sources))
    assert named
    assert named <= set(map(name_of, DOCS))


def test_each_variable_of_a_result_is_described():
    page = read(ROOT / "docs/reference/results.md")
    assert [name for name in VARIABLES if f"`{name}`" not in page] == []


def test_the_citation_and_the_changelog_have_this_version():
    assert f"\nversion: {cx.__version__}\n" in read(ROOT / "CITATION.cff")
    assert f"\n## {cx.__version__}\n" in read(ROOT / "CHANGELOG.md")
