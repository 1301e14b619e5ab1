"""The figures of an analysis, its report as one HTML page, and the folder that holds both."""

import json
from base64 import b64encode
from collections.abc import Callable
from importlib import resources
from importlib.metadata import version
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from ....support.arguments import as_path, require_type
from ....support.atomic import PathLike
from ....support.figures import saved
from ....support.folder import check_folder, write_together
from ....support.numbers import plus_minus
from ....support.progress import announce
from ..result import Analysis
from . import peak_figures, trace_figures
from .conclusions import light_in_words, title
from .summary import summarize

FIGURES: dict[str, Callable[[Analysis], Figure | None]] = {
    "histograms": peak_figures.histograms,
    "peak_fit": peak_figures.peak_fit,
    "one_photon": peak_figures.one_photon,
    "response": peak_figures.response,
    "methods": peak_figures.methods,
    "pulse": trace_figures.pulse,
    "scree": trace_figures.scree,
    "planes": trace_figures.planes,
    "rising_edges": trace_figures.rising_edges,
    "digitizer_sweep": peak_figures.digitizer_sweep,
}
PAGE_DPI = 150
REPORT = "a report"


def draw_figures(analysis: Analysis) -> dict[str, Figure]:
    """Every figure for which there is data, by name."""
    require_type(analysis, Analysis, "analysis")
    return {name: figure for name, draw in FIGURES.items() if (figure := draw(analysis)) is not None}


def check_report_folder(folder: PathLike, *, overwrite: bool) -> None:
    names = ["report.html", "summary.json", *(f"figures/{name}.pdf" for name in FIGURES)]
    check_folder(folder, REPORT, names, overwrite=overwrite)


def write_report(analysis: Analysis, folder: PathLike, *, overwrite: bool = False) -> Path:
    """Write report.html, summary.json and figures/*.pdf, all or none, and return the report's path.

    overwrite: replace any files of those names, and not only those of an unedited report.
    """
    check_report_folder(folder, overwrite=overwrite)
    announce("Drawing the report")
    figures, summary = draw_figures(analysis), summarize(analysis)
    pictures = {name: b64encode(saved(one, "png", PAGE_DPI)).decode() for name, one in figures.items()}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters["plus_minus"] = plus_minus
    template = resources.files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        summary,
        analysis=analysis,
        pictures=pictures,
        titles={name: title(analysis, name) for name in analysis.methods},
        light_in_words=light_in_words(analysis),
        package_version=version("snspd-pnr"),
    )
    # A file name that is not valid Unicode cannot be encoded as it is.
    contents = {
        "report.html": page.encode(errors="backslashreplace"),
        "summary.json": (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode(),
    }
    contents |= {f"figures/{name}.pdf": saved(figure, "pdf") for name, figure in figures.items()}
    write_together(folder, REPORT, contents, overwrite=overwrite)
    return as_path(folder) / "report.html"
