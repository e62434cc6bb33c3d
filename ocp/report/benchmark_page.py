"""A benchmark as an HTML page and as Markdown."""

import re
from pathlib import Path

from ocp.files import write_atomically
from ocp.report import html
from ocp.report.benchmark_figures import plot_convergence, plot_sizes, plot_work_precision
from ocp.report.blocks import Block, Picture, Subheading, Table
from ocp.report.study_summary import of_benchmark
from ocp.report.style import Choices, plain_text, save_figure
from ocp.studies.benchmark import Benchmark

_TITLE = "Direct against indirect"


@plain_text()
def write_benchmark(benchmark: Benchmark, out: Path) -> list[Path]:
    blocks = of_benchmark(benchmark)
    figures = {
        "work-precision": (
            plot_work_precision(benchmark, Choices()),
            "Error against time, over tolerances and numbers of steps.",
        ),
        "convergence": (
            plot_convergence(benchmark, Choices()),
            "Error against IPOPT's iterations or sweeps, at the main setting.",
        ),
    }
    if benchmark.sizes:
        figures["sizes"] = plot_sizes(benchmark, Choices()), "One verified solve of linked regions."
    pictures = [Picture(*entry) for entry in figures.values()]
    parts = [Subheading("Results", 1), *blocks, Subheading("Figures", 1), *pictures]
    parts += [Subheading("Versions", 1), html.versions()]
    images = [f"![{caption}]({name}.png)" for name, (_, caption) in figures.items()]
    markdown = "\n\n".join([f"# {_TITLE}", *map(_markdown, blocks), *images, html.versions()])
    return [
        write_atomically(out / "benchmark.html", html.page(_TITLE, parts)),
        write_atomically(out / "benchmark.md", markdown + "\n"),
        *(
            path
            for name, (figure, _) in figures.items()
            for path in save_figure(figure, out / name)
        ),
    ]


def _markdown(block: Block) -> str:
    def escape(text: str) -> str:
        flat = " ".join(text.split()).replace("&", "&amp;").replace("<", "&lt;")
        return re.sub(r"([\\`*_\[\]|#>$~])", r"\\\1", flat)

    if not isinstance(block, Table):
        return escape(str(block))
    rows = [
        list(map(escape, block.header)),
        ["---"] * len(block.header),
        *(list(map(escape, row)) for row in block.rows),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
