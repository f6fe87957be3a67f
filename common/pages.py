"""Self-contained HTML pages with plots. Whatever a user named stays text."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

BLUE, ORANGE, GREEN, GREY, BLACK = "#1f5fa8", "#c8641e", "#2a9d78", "#9aa0a6", "#202124"
_MAX_POINTS = 4000
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #202124; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd }
code { white-space: nowrap } figure { margin: 1em 0; overflow-x: auto }
table { border-collapse: collapse } th, td { padding: .25em 1.2em .25em 0; text-align: left }
th { border-bottom: 1px solid #999 } td { border-bottom: 1px solid #eee; font-variant-numeric: tabular-nums }
.note { background: #f1f3f4; border-left: 4px solid #9aa0a6; padding: .6em 1em }
.warning { background: #fef3e2; border-left: 4px solid #c8641e; padding: .6em 1em }
"""


class Panels:
    """A grid of plots with one legend. Plotly reads labels as markup, so each is escaped."""

    def __init__(self, titles: Sequence[str], columns: int = 1, height: int = 210, x_title: str = "") -> None:
        self._columns, self._named = columns, set[str]()
        rows = max(-(-len(titles) // columns), 1)
        self.figure = make_subplots(
            rows, columns, shared_xaxes=columns == 1, subplot_titles=[escape(title, quote=False) for title in titles],
            vertical_spacing=(50 if columns == 1 else 95) / (rows * height + 50), horizontal_spacing=0.08,
        )  # fmt: skip
        legend = {"orientation": "h", "y": 1 + 28 / (rows * height), "yanchor": "bottom", "x": 0}
        margin = {"l": 60, "r": 10, "t": 70, "b": 45}
        self.figure.update_layout(template="simple_white", height=rows * height + 115, margin=margin, legend=legend)
        self.figure.update_annotations(font_size=13)
        self.figure.update_yaxes(showgrid=True, exponentformat="e").update_xaxes(exponentformat="e", minexponent=6)
        self.figure.update_xaxes(title_text=escape(x_title), row=rows)

    def place(self, panel: int) -> dict[str, int]:
        return {"row": panel // self._columns + 1, "col": panel % self._columns + 1}

    def label_x(self, panel: int, title: str, kind: str = "linear") -> None:
        self.figure.update_xaxes(
            title_text=escape(title, quote=False), title_standoff=4, type=kind, **self.place(panel)
        )

    def _add(self, panel: int, name: str, x: Any, y: Any, **style: Any) -> None:
        x, y = np.asarray(x), np.asarray(y, float)
        keep = np.isnan(y) & (style.get("mode") != "markers")
        keep[:: len(y) // _MAX_POINTS + 1] = True
        label, first = escape(name, quote=False), bool(name) and name not in self._named
        trace = go.Scatter(x=x[keep], y=y[keep], name=label, legendgroup=label, showlegend=first, **style)
        self.figure.add_trace(trace, **self.place(panel))
        self._named.add(name)

    def line(
        self, panel: int, name: str, x: Any, y: Any, colour: str = BLUE, dash: str = "solid", steps: bool = False
    ) -> None:
        line = {"color": colour, "width": 1.5, "dash": dash, "shape": "hv" if steps else "linear"}
        self._add(panel, name, x, y, mode="lines", line=line)

    def dots(self, panel: int, name: str, x: Any, y: Any, colour: str = GREY) -> None:
        seen = np.isfinite(y)
        size = 3 if seen.sum() > 200 else 7
        self._add(
            panel,
            name,
            np.asarray(x)[seen],
            np.asarray(y)[seen],
            mode="markers",
            marker={"color": colour, "size": size},
        )

    def band(self, panel: int, name: str, x: Any, low: Any, high: Any) -> None:
        style = {"mode": "lines", "line": {"width": 0}, "hoverinfo": "skip"}
        self._add(panel, "", x, low, **style)
        self._add(panel, name, x, high, fill="tonexty", fillcolor="rgba(31,95,168,.18)", **style)


class Page:
    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, style: str = "") -> None:
        marked = re.sub(r"`([^`]+)`", r"<code>\1</code>", escape(text))
        self._parts.append(f'<p class="{style}">{marked}</p>')

    def table(self, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
        def cells(tag: str, row: Sequence[object]) -> str:
            return "".join(
                f"<{tag}>{escape(f'{cell:.4g}' if isinstance(cell, float) else str(cell))}</{tag}>" for cell in row
            )

        body = "".join(f"<tr>{cells('td', row)}</tr>" for row in rows)
        self._parts.append(f"<figure><table><tr>{cells('th', header)}</tr>{body}</table></figure>")

    def plot(self, figure: go.Figure) -> None:
        options = {
            "displaylogo": False,
            "responsive": True,
            "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]],
        }
        self._parts.append(
            figure.to_html(full_html=False, include_plotlyjs=False, config=options, div_id=f"plot{len(self._parts)}")
        )

    def html(self) -> str:
        head = f'<meta charset="utf-8"><title>{self._title}</title><style>{_STYLE}</style><script>{get_plotlyjs()}</script>'
        return (
            f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )
