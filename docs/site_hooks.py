"""Lets the site open with the README, link to files outside `docs`, and show equations offline."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = re.compile(r"\]\(\.\./([^)#]+)")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _front_page() -> str:
    """With its links as a page in `docs` would write them."""
    text = re.sub(r"\]\((?!\w+:|#)", "](../", (ROOT / "README.md").read_text(encoding="utf-8"))
    return text.replace("](../docs/", "](")


def _is_at_the_top(file) -> bool:
    """From further down, `../` stays within `docs`."""
    return "/" not in file.src_uri


def on_files(files, config):
    files.append(File.generated(config, "index.md", content=_front_page()))
    pages = filter(_is_at_the_top, files.documentation_pages())
    linked = {name for page in pages for name in OUTSIDE.findall(page.content_string)}
    # A link to a missing file is left broken, and fails the build.
    for name in sorted(name for name in linked if (ROOT / name).is_file()):
        files.append(File.generated(config, f"source/{name}.txt", abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown, page, **_):
    return OUTSIDE.sub(r"](source/\1.txt", markdown) if _is_at_the_top(page.file) else markdown


def on_page_content(content, **_):
    def mathml(found):
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return EQUATION.sub(mathml, content)
