"""Gather the README, the changelog, the manual, the notebooks and the reference for MkDocs.

Pages keep their places in the checkout, so the links that work on a git host work on the site too.
"""

import re
from pathlib import Path
from textwrap import indent

import gallery
import reference
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
NOTEBOOKS = ROOT / "notebooks"


def on_config(config):
    config.nav += [
        {"Notebooks": ["notebooks/index.md", *map(gallery.page_of, gallery.in_order(NOTEBOOKS))]},
        {"API": list(reference.pages())},
        {"Changelog": "CHANGELOG.md"},
    ]


def on_files(files, config):
    patterns = "README.md", "CHANGELOG.md", "docs/*.md", "docs/images/*"
    sources = [path for pattern in patterns for path in ROOT.glob(pattern)]
    contents = {path.relative_to(ROOT).as_posix(): path.read_bytes() for path in sources}
    contents["LICENSE.txt"] = (ROOT / "LICENSE").read_bytes()
    for name, content in (contents | gallery.files(NOTEBOOKS) | reference.pages()).items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, **_):
    """Bridge what a git host and MkDocs read differently."""
    if page.file.src_uri == "README.md":
        page.meta["hide"] = ["navigation"]
    # A link with attributes is the one that downloads the notebook.
    markdown = re.sub(r"\]\(([^):]+)\.ipynb\)(?!\{)", r"](\1.md)", markdown)
    markdown = re.sub(r"\]\(((?:\.\./)?notebooks)/?\)", r"](\1/index.md)", markdown)
    markdown = markdown.replace("](LICENSE)", "](LICENSE.txt)")
    markdown = re.sub(
        r"^```.*?^```|(?<=\n\n)  \S.*?(?=\n\n|\n- |\Z)", under_its_item, markdown, flags=re.S | re.M
    )
    # In a table a git host needs `a \| b`, where MkDocs would show the backslash.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def under_its_item(found):
    """A list item's further paragraph needs four spaces, and an empty line before the next item."""
    return found[0] if found[0].startswith("```") else indent(found[0], "  ") + "\n"


def on_post_build(config):
    site = Path(config.site_dir)
    built = "".join(path.read_text("utf-8") for path in site.glob("reference/*.html"))
    if missing := [path for path in reference.promised() if f'id="{path}"' not in built]:
        raise PluginError(f"The reference lacks {', '.join(missing)}. Give each a docstring.")
    for path in site.rglob("*.html"):
        if found := re.search(
            r'<(script|link|img)\b[^>]*(src|href)="(https?:)?//[^"]*', path.read_text("utf-8")
        ):
            raise PluginError(f"{path.name} loads from another host: {found[0]}")
