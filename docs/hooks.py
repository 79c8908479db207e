"""What MkDocs needs beyond docs/: the README, the notebooks and the examples, and MathML.

Links in the manual lead to files of the repository, so that it also reads well without a site.
"""

import base64
import html
import json
import posixpath
import re
import textwrap
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
OUTSIDE = (
    "README.md CHANGELOG.md CONTRIBUTING.md LICENSE CITATION.cff examples/*.* notebooks/*.ipynb"
)
SOURCES = [path for pattern in OUTSIDE.split() for path in sorted(ROOT.glob(pattern))]
MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def page_of(path):
    """Where a file of the repository stands in the site."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else posixpath.splitext(path)[0] + ".md"


def fenced(text, language="text"):
    return f"```{language}\n{text.rstrip()}\n```"


def cells(notebook):
    """Markdown for each cell and for each output that was stored with it."""
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield source if cell["cell_type"] == "markdown" else fenced(source, "python")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                picture = base64.b64encode(base64.b64decode("".join(data["image/png"]))).decode()
                yield f'<img alt="The cell\'s figure" src="data:image/png;base64,{picture}">'
            else:
                yield fenced("".join(data["text/plain"]))


def markdown_of(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        return "\n\n".join(cells(json.loads(text)))
    language = "python" if path.suffix == ".py" else "text"
    return text if path.suffix == ".md" else f"# {path.name}\n\n{fenced(text, language)}"


def on_files(files, config):
    for path in SOURCES:
        origin = path.relative_to(ROOT).as_posix()
        files.append(file := File.generated(config, page_of(origin), content=markdown_of(path)))
        file.origin = origin
    return files


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    folder = posixpath.dirname(getattr(page.file, "origin", f"docs/{here}"))

    def moved(link):
        target = page_of(posixpath.normpath(posixpath.join(folder, link[1])))
        return "](" + posixpath.relpath(target, posixpath.dirname(here))

    parts = re.split(r"(^```.*?^```)", markdown, flags=re.DOTALL | re.MULTILINE)
    parts[::2] = [re.sub(r"\]\((?!https?:)([^)#]+)", moved, prose) for prose in parts[::2]]
    return "".join(parts)


def on_page_content(content, **_):
    """Typeset now, so that the site needs no script from another host."""
    kinds = {"span": "inline", "div": "block"}
    typeset = lambda m: convert(html.unescape(m[2]), display=kinds[m[1]])
    return MATH.sub(lambda m: f"<p>{typeset(m)}</p>" if m[1] == "div" else typeset(m), content)


class Docstrings(griffe.Extension):
    """Google's style has no bare examples, and no line that explains several arguments."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            prose, prompt, example = text.partition("\n\n>>> ")
            if prompt:
                text = f"{prose}\n\nExamples:\n{textwrap.indent('>>> ' + example, '    ')}"
            joined = lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}")
            obj.docstring.value = re.sub(r"(?m)^    \w+(, \w+)+:", joined, text)
