"""Find the pages that declare results, and run their code as far as the declarations."""

import ast
import json
import warnings
from collections.abc import Callable
from contextlib import chdir, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any
from unittest.mock import patch

import matplotlib.pyplot as plt
import pandas as pd

from .files import Project, Result


def statements(page: Path) -> list[ast.stmt]:
    """The page's code, but for IPython's own lines."""
    cells = json.loads(page.read_bytes())["cells"]
    sources = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    if not any("bmcov.stored" in source for source in sources):
        return []
    lines = "\n".join(sources).splitlines()
    return ast.parse("\n".join(line for line in lines if not line.startswith(("%", "!")))).body


def declarations(*code: ast.stmt) -> list[str]:
    """The name in each call of `stored`."""
    found = []
    for node in (node for statement in code for node in ast.walk(statement)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "stored":
            if len(node.args) < 2 or not isinstance(node.args[0], ast.Constant):
                raise ValueError(f"Begin with a literal name and a function: {ast.unparse(node)}")
            found.append(str(node.args[0].value))
    return found


def visit(page: Path, names: set[str], project: Project, act: Callable[[Result], None]) -> None:
    """Run the page, and call `act` where it declares one of `names`.

    What a page says of its results may fail while they are out of date or absent. That is
    for `make test` to find, so assertions are passed over, and so is any statement that fails.
    """
    code, waiting, passed_over = statements(page), set(names), []
    namespace: dict[str, Any] = {"__name__": "__main__"}
    declared: list[Result] = []

    def stored(name: str, *arguments: Any, **options: Any) -> pd.DataFrame:
        declared.append(Result(project, name, *arguments, **options))
        return pd.read_csv(declared[-1].file) if declared[-1].file.exists() else pd.DataFrame()

    with chdir(page.parent), patch("bmcov.stored.stored", stored), warnings.catch_warnings():
        for statement in code:
            try:
                if waiting and not isinstance(statement, ast.Assert):
                    with redirect_stdout(StringIO()):
                        exec(compile(ast.Module([statement], []), page.stem, "exec"), namespace)
            except Exception as error:
                passed_over.append(f"{ast.unparse(statement)[:60]!r}: {error!r}")
            while declared:
                if (result := declared.pop(0)).name in waiting:
                    act(result)
                    waiting.remove(result.name)
    plt.close("all")
    if waiting:
        raise RuntimeError("\n  ".join([f"{page.name} did not declare {waiting}:", *passed_over]))
