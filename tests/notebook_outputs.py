"""What a notebook's cells show, stored or afresh, and whether the two agree."""

import html
import io
import os
import re
import traceback
import warnings
from contextlib import contextmanager, nullcontext, redirect_stdout
from decimal import Decimal

import matplotlib.pyplot as plt
import pandas as pd
from IPython.core.interactiveshell import InteractiveShell
from matplotlib.figure import Figure
from traitlets.config import Config

NUMBER = re.compile(r"([-−+]?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?)")
# Another BLAS rounds differently. An iteration that stops on a tolerance, or a finite difference,
# magnifies that to about the root of the machine's epsilon, 1e-8. This leaves room above it.
NOISE = Decimal("1e-6")
HIDDEN = re.compile(r"^#\| *(hide|(echo|include): *false) *$", re.MULTILINE)


def readable(data):
    """The text that a reader sees of one output, given in several formats."""
    page = data.get("text/html", "")
    if page and "sk-container" not in page:  # the site shows scikit-learn's diagrams as text
        return html.unescape(re.sub(r"(?s)<style.*?</style>|<[^>]+>", " ", page))
    return re.sub(r" at 0x\w+", "", data.get("text/markdown") or data.get("text/plain", ""))


def in_order(texts, figures):
    """One string for a cell. A figure counts by its size and its number of axes."""
    return " ".join(" ".join([*texts, *sorted(set(figures))]).split())


def stored(cell):
    """What the outputs stored with `cell` show."""
    texts, figures = [], []
    for output in cell.outputs:
        data = output.get("data") or {"text/plain": output.get("text", "")}
        (figures if "image/png" in data else texts).append(readable(data))
    return in_order(texts, figures)


@contextmanager
def out_of_sight(names, private):
    """Lend `private` to the namespace `names`, and take back into it all that is bound there."""
    public = dict(names)
    # A name that visible code has bound anew since is no longer the hidden one.
    names.update({k: value for k, (value, under) in private.items() if public.get(k) is under})
    yield
    private.clear()
    private.update(
        {k: (v, public.get(k)) for k, v in names.items() if public.get(k, names) is not v}
    )
    names.clear()
    names.update(public)


def fresh(folder, sources, as_copied=False):
    """Run the cells in IPython, in this process: what each shows, and a traceback or None.

    With `as_copied`, visible cells have only the names that visible cells bind, as when a reader
    copies them from the page. Hidden cells have all, so that one run checks both.
    """
    os.chdir(folder)
    shell = InteractiveShell.instance(config=Config({"HistoryManager": {"enabled": False}}))
    pd.options.display.max_columns = 20  # as in Jupyter

    def show(data, *_, **__):
        print(readable(data))

    def draw(figure):
        figure.canvas.draw()
        figures.append(repr(figure))

    def close_figures(*_, **__):
        for number in plt.get_fignums():
            draw(plt.figure(number))
        plt.close("all")

    def warn(message, category, *_):
        if issubclass(category, UserWarning):  # the others depend on the platform
            print(f"{category.__name__}: {message}")

    shell.display_pub.publish = shell.displayhook.write_format_data = show
    shell.displayhook.write_output_prompt = lambda: None
    shell.display_formatter.formatters["text/plain"].for_type(Figure, lambda fig, *_: draw(fig))
    plt.show, warnings.showwarning = close_figures, warn
    shown, private = [], {}
    for source in sources:
        figures = []
        hidden = as_copied and HIDDEN.search(source)
        scope = out_of_sight(shell.user_ns, private) if hidden else nullcontext()
        try:
            with scope, redirect_stdout(io.StringIO()) as text:
                shell.run_cell(source, store_history=True).raise_error()
                close_figures()
        except BaseException:
            return shown, f"{source}\n\n{traceback.format_exc()}"
        shown.append(in_order([text.getvalue()], figures))
    return shown, None


def same_number(old, new):
    """Whole numbers are counts, and must be equal. Others may differ by one in the last digit."""
    a, b = (Decimal(text.replace(",", "").replace("−", "-")) for text in (old, new))
    fractional = [x for x, text in ((a, old), (b, new)) if not text.strip("-−+.").isdigit()]
    last_digits = [Decimal(1).scaleb(x.as_tuple().exponent) for x in fractional]
    last_digit = min((unit for unit in last_digits if unit != 1), default=0)
    return abs(a - b) <= last_digit + NOISE * (max(abs(a), abs(b), 1) if last_digit else 0)


def contradiction(old, new):
    """Where two texts first differ by more than rounding, or None."""
    olds, news = NUMBER.split(old), NUMBER.split(new)  # words and numbers, in turn
    for i, (a, b) in enumerate(zip(olds, news, strict=False)):
        if not (same_number(a, b) if i % 2 else a.split() == b.split()):
            break
    else:
        if len(olds) == len(news):
            return None
    a, b = ("".join(parts[max(i - 6, 0) : i + 7])[:400] for parts in (olds, news))
    return f"  stored: {a!r}\n  fresh:  {b!r}"
