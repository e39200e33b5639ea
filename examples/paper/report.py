"""How samplers are named and drawn, and where figures and tables go."""

import csv
import io
from dataclasses import dataclass
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

COLOURS = {"SMTM": "#0072B2", "SRWM": "#009E73", "MTM": "#E69F00", "RWM": "#CC79A7"}
WEIGHT_PREFIXES = {"global": "GB", "local": "LB"}
WEIGHT_STYLES = {"global": "-", "local": "--"}

matplotlib.rcParams.update(
    {
        "font.size": 10,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "legend.fontsize": 9,
    }
)


@dataclass(frozen=True)
class Sampler:
    """One of the four samplers, with its tries and its weight."""

    name: str
    N: int = 1
    weight: str = "global"

    @property
    def on_sphere(self):
        """Whether it is stereographic."""
        return self.name in ("SMTM", "SRWM")

    @property
    def label(self):
        """Its name in the paper's notation."""
        if self.N == 1:
            return self.name
        return f"{WEIGHT_PREFIXES[self.weight]}-{self.name}, N = {self.N}"

    @property
    def style(self):
        """Its colour and line style."""
        return {"color": COLOURS[self.name], "linestyle": WEIGHT_STYLES[self.weight]}


def four_samplers(N):
    """Return the four samplers, with local weights for the two that make `N` tries."""
    return [
        Sampler("SMTM", N, "local"),
        Sampler("SRWM"),
        Sampler("MTM", N, "local"),
        Sampler("RWM"),
    ]


def panels(rows, columns, height=3.0, **options):
    """Return a figure as wide as a page, and its axes."""
    figure = Figure(figsize=(9, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def legend_below(figure, ax, columns=4):
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


@dataclass(frozen=True)
class Report:
    """A folder of figures and tables."""

    folder: Path

    def figure(self, name, figure):
        """Write a PNG. A palette makes it a third of the size."""
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=110)
        image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(self.folder / f"{name}.png", optimize=True)

    def table(self, name, rows):
        """Write rows, which map column headings to cells, as CSV."""
        with open(self.folder / f"{name}.csv", "w", encoding="utf-8", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
