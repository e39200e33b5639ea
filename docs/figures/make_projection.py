"""Draw the manual's picture of the stereographic projection, in one dimension."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from scipy import stats

BLUE, GREY = "#0072B2", "0.45"


def project(angle: np.ndarray) -> np.ndarray:
    """Return the point of the line for an angle from the south pole."""
    return np.tan(angle / 2)


def draw_rays(ax: Axes) -> None:
    """Join evenly spaced points of the circle to their images on the line."""
    angles = np.radians(np.arange(-110, 151, 20))
    ax.add_patch(plt.Circle((0, 0), 1, fill=False, color="black"))
    ax.axhline(0, color="black", linewidth=1)
    for across, up, x in zip(np.sin(angles), -np.cos(angles), project(angles), strict=True):
        ax.plot([0, across, x], [1, up, 0], color="0.75", linewidth=0.8, zorder=0)
    ax.plot(np.sin(angles), -np.cos(angles), "o", color=BLUE, label="Equal steps on the sphere")
    ax.plot(project(angles), 0 * angles, "s", color="black", ms=4, label="Their images x")
    ax.plot([0, 0], [1, -1], "o", color="black", markerfacecolor="white")
    ax.text(0, 1.13, "North pole: infinity", ha="center")
    ax.text(0, -1.16, "South pole: the centre", ha="center", va="top")
    ax.set(xlim=(-1.7, 4), ylim=(-1.55, 1.55), aspect="equal", yticks=[])
    ax.set(xlabel="x, in radii from the centre", title="Far out, a step is long")
    ax.spines["left"].set_visible(False)
    ax.legend(loc="lower right", frameon=False, handletextpad=0.2, borderaxespad=0)


def draw_densities(ax: Axes) -> None:
    """Show a light, a matched and a heavy tail as densities on the circle."""
    degrees = np.linspace(-179.5, 179.5, 719)
    x = project(np.radians(degrees))
    for label, law, style in (
        ("Gaussian", stats.norm(), {"color": GREY}),
        ("Cauchy", stats.cauchy(), {"color": BLUE, "linewidth": 2}),
        ("t, ν = 0.5", stats.t(0.5), {"color": "black", "linestyle": "--"}),
    ):
        ax.plot(degrees, np.pi * law.pdf(x) * (1 + x**2), label=label, **style)
    ax.set_xticks([-180, -90, 0, 90, 180], ["North", "Equator", "South", "Equator", "North"])
    ax.set(xlim=(-180, 180), ylim=(0, 3), title="A matching tail is flat")
    ax.set(xlabel="Place on the sphere", ylabel="Density, relative to uniform")
    ax.legend(loc="upper center", frameon=False)


def main() -> None:
    """Write projection.png beside this file."""
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "font.size": 11})
    fig, (left, right) = plt.subplots(
        1, 2, figsize=(9.5, 3.7), width_ratios=(3, 2), layout="constrained"
    )
    draw_rays(left)
    draw_densities(right)
    fig.savefig(Path(__file__).with_name("projection.png"), dpi=130)


if __name__ == "__main__":
    main()
