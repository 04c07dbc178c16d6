"""The frame of the report: its style, and charts as pictures within the page."""

from __future__ import annotations

import base64
import io
import warnings
from html import escape

from matplotlib.figure import Figure

from botorch_safeslope.plotting.canvas import Chart
from botorch_safeslope.study.markup import Markup, tag

_DPI = 160
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.25rem; margin: 2.4rem 0 .6rem; border-bottom: 2px solid #1c1c1c }
h3 { font-size: 1rem; margin: 1.6rem 0 .3rem }
h2, h3 { break-after: avoid } p { margin: .6rem 0 }
.key, figcaption, footer, header p, .card p { color: #50555c; font-size: .875rem }
footer { margin: 2rem 0; border-top: 1px solid #ddd }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(13em, 1fr)); gap: .7rem;
  margin-top: 1.2rem }
.card, .status, .notice { background: #f4f6f8; border-left: 5px solid #0072b2; padding: .6rem .9rem;
  print-color-adjust: exact; break-inside: avoid }
.card p { margin: 0 } .card strong { font-size: 1.2rem; line-height: 1.3 }
.good, .converged { border-color: #1b8a5a } .stalled, .notice { border-color: #e69f00 }
.notice { background: #fdf5e3 } .unknown { border-color: #9aa0a8 }
.bad, .model_mismatch, .alarm { border-color: #c0262d; background: #fbeded }
figure { margin: .8rem 0 } img { display: block; max-width: 100% }
.tiles { display: flex; flex-wrap: wrap; gap: .8rem 0 }
.tiles img { break-inside: avoid; align-self: start }
.legend { margin: .2rem 0 } .legend, figcaption { break-after: avoid }
.table { overflow-x: auto; margin: .8rem 0 }
table { border-collapse: collapse; overflow-wrap: normal; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
th { font-size: .875em; border-color: #888; vertical-align: bottom }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
.wide, .log { font-size: .8rem } .wide th, .wide td, .log th, .log td { padding: .15rem .35rem }
.log td { white-space: nowrap } .log td:last-child { white-space: normal; max-width: 14em }
tr { break-inside: avoid } tr.unsafe, tr.failed { background: #fbe9e9; print-color-adjust: exact }
tr.imported { color: #50555c } summary { cursor: pointer }
@media (max-width: 36rem) {
  body { margin-top: 1rem } table { font-size: .75rem } th, td { padding: .2rem .25rem }
}
@media (max-width: 26rem) { table { font-size: .66rem } th, td { padding: .2rem .15rem } }
@page { margin: 16mm } @page wide { size: landscape }
@media print {
  html { font-size: 12px } body { font-size: 1rem; margin: 0; padding: 0; max-width: none }
  img { zoom: .7 } .table { overflow: visible } .wide { font-size: .7rem }
  .wide th, .log td:last-child { overflow-wrap: anywhere; min-width: 2.5em }
  section:has(.log .wide), section:has(.log .wide) + footer { page: wide }
}
</style>"""


def page(title: str, *parts: str) -> str:
    """Return a whole page, which loads nothing and runs nothing."""
    return f"{_HEAD}{tag('title', title)}</head>\n{tag('body', *parts)}</html>\n"


def picture(chart: Chart | None, caption: str) -> Markup:
    """Return a chart's tiles as pictures that wrap on a narrow screen, under their caption."""
    if chart is None:
        return Markup()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # The tables show every name.
        tiles, legend = chart.pieces()
        images = [_image(tile, _describe(tile), cropped=False) for tile in tiles]
        key = tag("div", _image(legend, "Legend", cropped=True), kind="legend") if legend else ""
    text = f"{caption} {chart.remark}." if chart.remark else caption
    return tag("figure", tag("figcaption", text), key, tag("div", *images, kind="tiles"))


def _describe(tile: Figure) -> str:
    vertical = ", ".join(panel.get_ylabel() for panel in tile.axes)
    return f"{vertical} against {tile.axes[-1].get_xlabel()}"


def _image(figure: Figure, description: str, *, cropped: bool) -> Markup:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=_DPI, bbox_inches="tight" if cropped else None)
    png = image.getvalue()
    width = int.from_bytes(png[16:20]) * 92 // _DPI  # The header holds it, in pixels.
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return Markup(f'<img src="{source}" width="{width}" alt="{escape(description)}">')
