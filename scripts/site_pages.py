"""MkDocs hooks that bring the files outside docs/ into the site, so that their links work there."""

import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {
        "index.md": (ROOT / "README.md").read_text(),
        "CONTRIBUTING.md": (ROOT / "CONTRIBUTING.md").read_text(),
        "LICENSE.md": "# Licence\n\n" + (ROOT / "LICENSE").read_text(),
    }
    for demo in ROOT.glob("demos/demo_*.py"):
        pages[f"demos/{demo.stem}.md"] = f"# {demo.name}\n\n```python\n{demo.read_text()}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, **_):
    markdown = re.sub(r"\]\((?:docs/|\.\./)", "](", markdown)
    markdown = re.sub(r"\]\((demos/\w+)\.py\)", r"](\1.md)", markdown)
    return markdown.replace("](README.md", "](index.md").replace("](LICENSE)", "](LICENSE.md)")
