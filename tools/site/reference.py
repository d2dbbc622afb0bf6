"""Markdown for the API reference, from signatures and NumPy-style docstrings."""

import inspect
import os
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

_LISTS = {"Parameters", "Attributes", "Returns", "Yields", "Raises", "Warns", "See Also"}
_SCIKIT_LEARN = "https://scikit-learn.org/stable/modules/generated"


def _prose(text: str) -> str:
    """Fence the doctests in `text`, translate reStructuredText's roles, set "options" as code."""
    text = re.sub(r"^>>> .*(?:\n.+)*", r"```python\n\g<0>\n```", text, flags=re.MULTILINE)
    text = re.sub(r'(?s)(`+).*?\1|("\w+")', lambda m: f"`{m[2]}`" if m[2] else m[0], text)
    text = re.sub(r":math:`([^`]+)`", r"$\1$", text)
    return re.sub(r":(?:class|func|meth|attr|mod):`~?", "`", text)


def _entries(text: str) -> str:
    """A section of `name : type` lines with indented descriptions, as a definition list."""
    entries = []
    for entry in re.split(r"\n(?=\S)", text):
        head, _, description = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        head = ", ".join(f"**`{each}`**" for each in name.replace("`", "").split(", "))
        if kind:
            kind = re.sub(r"([\[\]*_<>\"'@])", r"\\\1", kind.replace("`", ""))
            head += f" [{kind}]{{.type}}"
        body = textwrap.indent(_prose(textwrap.dedent(description).strip()), "    ")
        entries.append(f"{head}\n:{body[1:] or '   <!-- -->'}")
    return "\n\n".join(entries)


def docstring_markdown(docstring: str) -> str:
    """A NumPy-style docstring as Markdown."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    parts = [_prose(summary.strip())]
    for title, text in zip(sections[::2], sections[1::2], strict=True):
        render = _entries if title in _LISTS else _prose
        parts += [f"[{title}]{{.rubric}}", render(text.strip())]
    return "\n\n".join(parts)


def _signature(name: str, function: Any) -> str:
    """The call without its annotations, which the list of parameters gives in words."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    call = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{inspect.Signature(bare)}")
    return f"```{{.python .code-overflow-wrap}}\n{call}\n```"


def _is_error(thing: Any) -> bool:
    return inspect.isclass(thing) and issubclass(thing, Exception)


def _source_link(thing: Any, page: Path) -> str:
    """A link to the cell that defines `thing`, read off the marker that the exporter leaves."""
    module = Path(inspect.getfile(inspect.unwrap(thing)))
    before = module.read_text(encoding="utf-8").splitlines()[: inspect.getsourcelines(thing)[1]]
    markers = re.findall(r"^# %% (\S+\.ipynb) #(\S+)$", "\n".join(before), flags=re.MULTILINE)
    if not markers:
        return ""
    notebook, cell = markers[-1]
    target = Path(os.path.relpath(module.parent / notebook, page.parent)).as_posix()
    return f"[Source, in its chapter]({target}#source-{cell}){{.source-link}}"


def _member(cls: type, name: str, call: str, text: str) -> str:
    return f"### `{name}` {{#{cls.__name__}.{name}}}\n\n{call}\n\n{text}"


def _members(cls: type) -> Iterator[str]:
    """The documented public methods and properties that `cls` itself defines."""
    for name, member in vars(cls).items():
        # Fitted attributes end in an underscore, and the class's own docstring lists them.
        if name.startswith("_") or name.endswith("_") or not getattr(member, "__doc__", None):
            continue
        if isinstance(member, property | cached_property):
            call = ""
        elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
            member = getattr(cls, name)
            call = _signature(name, member)
        else:
            continue
        text = docstring_markdown(inspect.getdoc(member) or "")
        yield _member(cls, name, call, text)


def _from_scikit_learn(cls: type) -> Iterator[str]:
    """The methods, such as `fit_predict`, that a mixin of scikit-learn gives to `cls`."""
    for mixin in cls.__bases__:
        if mixin.__module__ != "sklearn.base" or not mixin.__name__.endswith("Mixin"):
            continue
        address = f"{_SCIKIT_LEARN}/sklearn.base.{mixin.__name__}.html"
        for name, member in vars(mixin).items():
            if inspect.isfunction(member) and name[0] != "_" and getattr(cls, name) is member:
                text = f"As in scikit-learn's [`{mixin.__name__}`]({address})."
                yield _member(cls, name, _signature(name, member), text)


def describe(name: str, page: Path) -> str:
    """The entry on `page` for a dotted name; for a module, those of its functions and classes."""
    thing = pkgutil.resolve_name(name)
    if inspect.ismodule(thing):
        exported = {each: getattr(thing, each) for each in thing.__all__}
        return "\n\n".join(
            describe(f"{name}.{each}", page)
            for each, member in exported.items()
            if inspect.isfunction(member) or inspect.isclass(member)
        )
    if not thing.__doc__:
        raise ValueError(f"{name} has no docstring")
    short = name.rpartition(".")[2]
    bases = " ".join(base.__name__ for base in getattr(thing, "__mro__", ())[1:])
    lineage = f' data-bases="{bases}"' if bases else ""  # for the lists of what is inherited
    parts = [
        f"## `{short}` {{#{name} .api{lineage}}}",
        "" if _is_error(thing) else _signature(name, thing),
        docstring_markdown(inspect.cleandoc(thing.__doc__)),
        _source_link(thing, page),
    ]
    if inspect.isclass(thing):
        parts += [*_members(thing), *_from_scikit_learn(thing)]
    return "\n\n".join(parts)
