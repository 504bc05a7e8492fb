"""What a run has measured, as Markdown and plots."""

import re
import statistics
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from harness import report
from harness.server import ROOT
from harness.timing import Runs, geometric_mean

Measured = Mapping[str, Mapping[str, Runs]]
INTRODUCTION = """# Measurements

`bench/run speed` writes this page; [Performance](performance.md) has its method and its summary.
Machine: {machine}. Every answer was checked against DuckDB's.

A cell gives p50 and, in brackets, p99, which is the slowest run where there are fewer than 100.
Under each table's times are the CPU time and the bytes on all links, each the sum over its rows of
a median, and the highest resident memory of any one process.
"""


class Findings:
    def __init__(self) -> None:
        self.summary: list[tuple[str, str, str, str]] = []
        self.sections: list[str] = []
        self.plots: dict[str, Figure] = {}

    def at_least(self, what: str, figure: float, target: float) -> None:
        self._add(what, figure, f"at least {target:g}", figure >= target)

    def at_most(self, what: str, figure: float, target: float) -> None:
        self._add(what, figure, f"at most {target:g}", figure <= target)

    def note(self, what: str, figure: float) -> None:
        self.summary.append((what, f"{figure:.2f}", "", ""))

    def _add(self, what: str, figure: float, target: str, is_met: bool) -> None:
        self.summary.append((what, f"{figure:.2f}", target, "yes" if is_met else "**no**"))

    def all_met(self) -> bool:
        return all(met != "**no**" for *_, met in self.summary)

    def table(self, title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        self.sections.append(f"## {title}\n\n{report.markdown(header, rows)}")
        print(f"\n{self.sections[-1]}", flush=True)

    def times(self, title: str, measured: Measured, plot: str | None = None) -> None:
        engines = list(next(iter(measured.values())))
        columns = [[row[engine] for row in measured.values()] for engine in engines]

        def cell(runs: Runs) -> str:
            tail = f" ({_ms(runs.p99)})" if len(runs.seconds) > 1 else ""
            return _ms(runs.p50) + tail

        def total(column: list[Runs], figure: str) -> float:
            return float(sum(statistics.median(getattr(runs, figure)) for runs in column))

        rows = [[name, *(cell(row[e]) for e in engines)] for name, row in measured.items()]
        rows.append(["**Geometric mean**", *(f"**{_ms(geometric_mean(c))}**" for c in columns)])
        rows.append(["CPU", *(f"{total(c, 'cpu_seconds'):.2f} s" for c in columns)])
        if any(total(column, "link_bytes") for column in columns):
            rows.append(["Bytes", *(report.size(total(c, "link_bytes")) for c in columns)])
        rows.append(["Memory", *(f"{max(r.peak_bytes for r in c) / 1e6:,.0f} MB" for c in columns)])
        self.table(title, ["Milliseconds", *engines], rows)
        if plot:
            self.plots[plot] = _plot(title, measured)
            self.sections[-1] += f"\n![{title}](plots/{plot}.svg)\n"

    def publish(self, into_docs: bool) -> None:
        summary = report.markdown(["Figure", "Measured", "Target", "Met"], self.summary)
        print(f"\n## Summary\n\n{summary}")
        if not into_docs:
            return
        docs = ROOT / "docs"
        (docs / "plots").mkdir(exist_ok=True)
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "facstore"}):
            for name, figure in self.plots.items():
                figure.savefig(docs / "plots" / f"{name}.svg", metadata={"Date": None})
        introduction = INTRODUCTION.format(machine=report.machine())
        (docs / "measurements.md").write_text("\n".join([introduction, *self.sections]))
        _replace_marked(docs / "performance.md", summary)


def _ms(seconds: float) -> str:
    return f"{seconds * 1e3:.1f}" if seconds < 0.02 else f"{seconds * 1e3:,.0f}"


def _replace_marked(page: Path, text: str) -> None:
    marked = re.compile(r"(?<=<!-- speed -->\n).*(?=<!-- /speed -->)", re.DOTALL)
    page.write_text(marked.sub(lambda _: text, page.read_text()))


def _plot(title: str, measured: Measured) -> Figure:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.add_subplot()
    engines = list(next(iter(measured.values())))
    width = 0.8 / len(engines)
    for at, engine in enumerate(engines):
        places = [place - 0.4 + (at + 0.5) * width for place in range(len(measured))]
        axes.bar(places, [row[engine].p50 * 1e3 for row in measured.values()], width, label=engine)
    axes.set_xticks(range(len(measured)), list(measured), rotation=35, ha="right")
    axes.set(yscale="log", ylabel="median milliseconds (lower is better)", title=title)
    axes.set_ylim(bottom=1)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
