"""A notebook as Markdown, by way of nbdev's documentation processors."""

import base64
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from fastcore.nbio import read_nb
from nbdev.processors import FilterDefaults

from tools.site.book import PageError

_OPTION = re.compile(r"^#\| *([\w-]+) *:?(.*)\n?", flags=re.MULTILINE)
_IMAGES = {"image/png": "png", "image/jpeg": "jpg", "image/svg+xml": "svg"}


@dataclass
class Document:
    """Markdown, and the images that it names, by their paths relative to the page."""

    folder: str
    markdown: str = ""
    images: dict[str, bytes] = field(default_factory=dict)

    def add_image(self, data: str, suffix: str, label: str) -> str:
        path = f"{self.folder}/{label or f'figure-{len(self.images) + 1}'}.{suffix}"
        if path in self.images:
            raise PageError(f"more than one figure has the label {label}")
        self.images[path] = data.encode() if suffix == "svg" else base64.b64decode(data)
        return path


def _fenced(text: str, attributes: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{attributes}\n{text.rstrip()}\n{fence}"


def _output(output: Any, options: dict[str, Any], document: Document) -> str:
    if output["output_type"] == "error":
        raise PageError(f"a stored output is an error: {output['ename']}: {output['evalue']}")
    bundle = output.get("data") or {"text/plain": output.get("text", "")}
    data = {kind: "".join(value) for kind, value in bundle.items()}
    for kind, suffix in _IMAGES.items():
        if kind in data:
            label = options.get("label", "")
            label = label if label.startswith("fig-") else ""
            path = document.add_image(data[kind], suffix, label)
            return f"![{options.get('fig-cap', '')}]({path})" + (f"{{#{label}}}" if label else "")
    if "text/markdown" in data:
        return data["text/markdown"]
    if "text/latex" in data:
        return data["text/latex"]
    # scikit-learn's diagram of an estimator brings its own scripts and styles: show its text.
    if "text/html" in data and "sk-container" not in data["text/html"]:
        return _fenced(data["text/html"], "{=html}")
    # A lone line or a very long one is a message, and may wrap. Others may be columns.
    text = data["text/plain"].rstrip()
    wrap = " .wrap" if "\n" not in text or re.search(".{101}", text) else ""
    return _fenced(text, f"{{.text .output{wrap}}}")


def _code_cell(cell: Any, document: Document) -> str:
    try:
        options = {key: yaml.safe_load(value) for key, value in _OPTION.findall(cell.source)}
    except yaml.YAMLError as error:
        raise PageError(
            f"a cell option is not valid YAML: {' '.join(str(error).split())}"
        ) from None
    if options.get("include") is False:
        return ""
    code, label = _OPTION.sub("", cell.source).strip(), options.get("label", "")
    source = _fenced(code, "python") if code and options.get("echo", True) else ""
    if source and (fold := options.get("code-fold")):
        summary = options.get("code-summary", "Code")
        anchor = f"#{label} " if label.startswith("source-") else ""
        state = " .open" if fold == "show" else ""
        source = f"::: {{{anchor}.fold{state}}}\n{summary}\n\n{source}\n:::"
    shown = cell.outputs if options.get("output", True) else []
    outputs = "\n\n".join(_output(output, options, document) for output in shown)
    if label.startswith("tbl-"):
        outputs = f"::: {{#{label}}}\n{outputs}\n\n{options.get('tbl-cap', '')}\n:::"
    return f"{source}\n\n{outputs}"


def read_document(path: Path, image_folder: str) -> Document:
    """The notebook at `path` as Markdown with a YAML header."""
    nb = read_nb(path)
    # nbdev turns the first cell into the header and would drop any other text in it.
    opening = nb.cells[0].source.strip() if nb.cells else ""
    if not re.fullmatch(r"# .+\n+> .+(\n+- [\w-]+: .+)*", opening):
        raise PageError("the first cell must hold '# Title', a one-line '> summary' and no more")
    try:
        FilterDefaults()(nb)
    except (ImportError, AttributeError, ValueError, SyntaxError) as error:
        raise PageError(f"{type(error).__name__}: {error}") from error
    document = Document(image_folder)
    document.markdown = "\n\n".join(
        _code_cell(cell, document) if cell.cell_type == "code" else cell.source for cell in nb.cells
    )
    return document
