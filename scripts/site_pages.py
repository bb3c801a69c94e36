"""MkDocs hooks. They bring the files outside docs/ into the site, and typeset its formulas."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text(),
        "LICENSE.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text(),
    }
    for demo in ROOT.glob("demos/*.py"):
        pages[f"demos/{demo.stem}.md"] = f"# {demo.name}\n\n```python\n{demo.read_text()}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"^```math\n(.*?)^```", displayed, markdown, flags=re.DOTALL | re.MULTILINE)
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown)
    markdown = re.sub(r"\]\((demos/\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace("](README.md", "](index.md").replace("](LICENSE)", "](LICENSE.md)")


def displayed(formula):
    """Browsers draw MathML themselves, so the site needs no script and no network."""
    return f'<div class="formula">{convert(formula[1].strip(), display="block")}</div>'


def on_page_content(content, **_):
    return re.sub(
        r"\$<code>(.*?)</code>\$", lambda found: convert(html.unescape(found[1])), content
    )
