"""An MkDocs hook that adds the README as the first page, and a page for each file of code that the manual links to.

The links then work alike in a checkout and on the site, and one to a file that has moved fails the build.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
LINK_TO_CODE = re.compile(r"\]\(\.\./([\w/]+\.py)\)")
INTO_DOCS = re.compile(r'(?:(?<=\]\()|(?<=src="))docs/')


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked = {path for page in files.documentation_pages() for path in LINK_TO_CODE.findall(page.content_string)}
    pages = {
        name: INTO_DOCS.sub("", (ROOT / path).read_text("utf-8"))
        for name, path in [("index.md", "README.md"), ("CONTRIBUTING.md", "CONTRIBUTING.md")]
    }
    for path in sorted(linked):
        pages[f"source/{path}.md"] = f"# `{path}`\n\n````python\n{(ROOT / path).read_text('utf-8')}````\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return LINK_TO_CODE.sub(r"](source/\1.md)", markdown)
