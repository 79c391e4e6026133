"""Self-contained HTML reports: no script and no request to any server. Text is escaped as it comes in."""

import base64
import io
import os
import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, NewType

from bolusd.daemon.errors import BadInput, Failure
from bolusd.daemon.history.text import write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Html = NewType("Html", str)

DOTS_PER_INCH = 130
PANEL_DOTS_PER_INCH = 190
NOTICE = "bolusd is research software. It is not a medical device, and is untried on physical devices."
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 72rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd3dc }
figure { margin: 1.2rem 0; overflow-x: auto }
img { max-width: 100% }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .55rem; text-align: right }
th { border-bottom: 2px solid #ccd3dc; vertical-align: bottom }
td { white-space: nowrap }
.words { text-align: left; white-space: normal }
tbody tr:nth-child(even) { background: #f2f5f8 }
figcaption, footer { color: #525d6b; font-size: 14px; margin: .4rem 0 }
summary { cursor: pointer; font-weight: 600; margin: .6rem 0 }
footer { margin-top: 3rem }
.warning { border-left: .4rem solid #c2372b; background: #fdf0ee; padding: .6rem .9rem; font-weight: 600 }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(19rem, 100%), 1fr)); gap: 0 2rem }
.panels.wide { display: block }
.panels img { width: 100%; max-width: 30rem }
.bar { display: flex; height: 2rem; border-radius: .3rem; overflow: hidden }
.stacked td:first-child { white-space: nowrap }
@media (min-width: 60rem) { .panels.wide { display: grid; grid-template-columns: 1fr 2fr } }
@media (max-width: 40rem) {
  body { margin-top: 1rem }
  h1 { font-size: 1.5rem; line-height: 1.2 }
  h2 { font-size: 1.25rem }
  .stacked, .stacked tbody { display: block }
  .stacked thead, .stacked td:empty { display: none }
  .stacked tr { display: flex; flex-wrap: wrap; padding: .4rem 0 }
  .stacked td { padding: 0 .55rem; text-align: left; white-space: normal; overflow-wrap: anywhere }
  .stacked td::before { content: attr(data-label) ": "; color: #525d6b }
  .stacked td:first-child { width: 100%; font-weight: 600 }
  .stacked td:first-child::before { content: none }
}
"""


def require_plots() -> None:
    """Call before long work, so that a missing extra does not waste it."""
    try:
        import_module("matplotlib.figure")
    except ImportError:
        raise Failure("an HTML report needs matplotlib: install bolusd with the extra `plot`") from None


def check_target(path: Path) -> None:
    """Call before long work, so that a wrong path does not waste it."""
    if path.is_dir():
        raise BadInput(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise BadInput(f"cannot write {path}: the folder {path.parent} does not exist")
    if not os.access(path.parent, os.W_OK):
        raise BadInput(f"cannot write {path}: no permission")


def new_figure(width_in: float, height_in: float) -> "Figure":
    require_plots()
    from matplotlib.figure import Figure

    return Figure(figsize=(width_in, height_in), dpi=DOTS_PER_INCH, layout="constrained")


def new_panel(height_in: float = 2.7) -> "Figure":
    """A figure whose lettering can be read at a phone's width. `panels` sets several side by side."""
    drawing = new_figure(3.7, height_in)
    drawing.set_dpi(PANEL_DOTS_PER_INCH)
    return drawing


def panels(parts: Iterable[Html], wide: bool = False) -> Html:
    """Side by side where there is room. If `wide`, there are two, and the second needs more of it."""
    return Html(f'<div class="panels{" wide" * wide}">{"".join(parts)}</div>')


def warning(text: str) -> Html:
    return Html(f'<p class="warning">{escape(text)}</p>')


def bar(shares: Iterable[tuple[float, str]], label: str) -> Html:
    """Each share is a percentage and its colour."""
    parts = (f'<div style="width:{pct:.2f}%;background:{escape(colour)}"></div>' for pct, colour in shares)
    return Html(f'<div class="bar" role="img" aria-label="{escape(label)}">{"".join(parts)}</div>')


def heading(text: str, level: int = 2) -> Html:
    return Html(f"<h{level}>{escape(text)}</h{level}>")


def paragraph(text: str) -> Html:
    return Html(f"<p>{escape(text)}</p>")


def bullets(lines: Iterable[str]) -> Html:
    return Html(f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>")


def folded(summary: str, parts: Iterable[Html]) -> Html:
    return Html(f"<details><summary>{escape(summary)}</summary>{''.join(parts)}</details>")


def table(
    header: Sequence[str], rows: Iterable[Sequence[object]], caption: str = "", stacked: bool = False
) -> Html:
    """On a phone, a `stacked` table shows each row as a few lines, and any other scrolls sideways."""
    cells = [[str(cell) for cell in row] for row in rows]
    classes = ["" if numeric else ' class="words"' for numeric in _numeric_columns(header, cells)]

    if stacked:
        classes = [f'{kind} data-label="{escape(name)}"' for kind, name in zip(classes, header, strict=True)]

    def line(tag: str, row: Sequence[str]) -> str:
        columns = (f"<{tag}{kind}>{escape(cell)}</{tag}>" for kind, cell in zip(classes, row, strict=True))
        return f"<tr>{''.join(columns)}</tr>\n"

    body = f"<thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in cells)}</tbody>"
    start = '<table class="stacked">' if stacked else "<table>"
    return Html(f"<figure>{_caption(caption)}{start}{body}</table></figure>")


def text_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The same table, for a terminal."""
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    aligns = [str.rjust if numeric else str.ljust for numeric in _numeric_columns(header, cells)]
    return "\n".join(
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True)).rstrip()
        for row in (header, *cells)
    )


def png(drawing: "Figure") -> bytes:
    stream = io.BytesIO()
    drawing.savefig(stream, format="png", metadata={"Software": None})
    return stream.getvalue()


def figure(drawing: "Figure", caption: str) -> Html:
    source = f"data:image/png;base64,{base64.b64encode(png(drawing)).decode()}"
    return Html(f'<figure><img src="{source}" alt="{escape(caption)}">{_caption(caption)}</figure>')


def write(path: Path, title: str, parts: Iterable[Html]) -> None:
    head = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>{escape(title)}</title><style>{STYLE}</style></head><body>"
    )
    lines = (head, heading(title, 1), *parts, f"<footer>{NOTICE}</footer></body></html>")
    write_text(path, (f"{line}\n" for line in lines))


def _caption(text: str) -> str:
    return f"<figcaption>{escape(text)}</figcaption>" if text else ""


def _numeric_columns(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[bool]:
    """Columns in which no cell begins with a letter or holds a word line up on the right."""
    return [
        not any(re.search(r"^[^\W\d]|[^\W\d]{4}", row[column]) for row in rows)
        for column in range(len(header))
    ]
