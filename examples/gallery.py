"""Draw the pictures of docs/gallery.md: `python -m examples.gallery`, in the repository's root."""

import io
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from . import cournot, kl_ball, lasso, max_cut, poker, portfolio, spectrum, traffic, transport

COSTS, DEMANDS = np.linspace(0, 6, 25), np.linspace(0.2, 11, 55)


def draw_portfolio(ax, sol):
    ax.bar(np.arange(1, 7), sol.x, color=np.repeat(["C0", "C1", "C2"], 2))
    ax.axhline(0.3, color="0.4", linestyle=":")
    ax.set(xlabel="asset, coloured by sector", ylabel="weight (limit dotted)")


def draw_kl_ball(ax, sol):
    ax.plot(kl_ball.SIGNED @ sol.x, kl_ball.N * sol.y, "o", markersize=4)
    ax.axhline(1, color="0.4", linestyle=":")
    ax.set(xlabel="margin of a sample", ylabel="times it counts")


def draw_lasso(ax, sol):
    least_squares = np.linalg.lstsq(lasso.A, lasso.b)[0]
    ax.bar(np.arange(10), lasso.truth, color="0.8", label="truth")
    ax.plot(least_squares, "C1x", label="least squares")
    ax.plot(sol.x, "o", markersize=4, label="robust, sparse")
    ax.set(xlabel="feature", ylabel="coefficient")


def draw_poker(ax, sol):
    bets = {"first bets": sol.x[2::4], "second bets": sol.y[2::4], "second calls": sol.y[4::4]}
    for shift, (label, chances) in enumerate(bets.items(), -1):
        ax.bar(np.arange(3) + shift / 4, chances, 1 / 4, label=label)
    ax.set(xticks=range(3), xticklabels=["jack", "queen", "king"], ylabel="chance")


def draw_transport(ax, sol):
    for i, j in np.ndindex(*sol.x.shape):
        ends = np.c_[transport.SOURCES[i], transport.SINKS[j]]
        ax.plot(*ends, color="0.5", linewidth=50 * float(sol.x[i, j]), zorder=0)
    ax.scatter(*transport.SOURCES.T, 300 * transport.SUPPLY, marker="s", label="supply")
    ax.scatter(*transport.SINKS.T, 300 * transport.DEMAND, label="demand")
    ax.set(xticks=[], yticks=[])


def draw_max_cut(ax, sol):
    values, vectors = np.linalg.eigh(sol.y)
    nodes = vectors[:, -2:] * np.sqrt(values[-2:])
    ax.plot(*np.vstack([nodes, nodes[0]]).T, "o-")
    for number, node in enumerate(nodes, 1):
        ax.text(*1.2 * node, number, ha="center", va="center")
    ax.set(aspect="equal", xlim=(-1.3, 1.3), ylim=(-1.3, 1.3))
    ax.set_axis_off()


def draw_spectrum(ax, sol):
    shortest = np.linalg.lstsq(np.fft.ifft(np.eye(32))[spectrum.TIMES], spectrum.SAMPLES)[0]
    ax.bar(np.arange(32), abs(shortest), color="0.8", label="least squares")
    ax.plot(abs(sol.x), "o", markersize=3, label="basis pursuit")
    ax.set(xlabel="frequency", ylabel="amplitude")


def draw_cournot(ax, outputs):
    ax.plot(COSTS, outputs, label=["first", "second", "third"])
    ax.set(xlabel="the third firm's cost", ylabel="output")


def draw_traffic(ax, flows):
    ax.stackplot(DEMANDS, np.transpose(flows), labels=["north", "south", "bridge"])
    ax.set(xlabel="demand", ylabel="flow on each route")


def markets():
    return [cournot.outputs(np.array([1, 2, cost]))[0] for cost in COSTS]


def networks():
    return [traffic.travel_time(demand)[1].x for demand in DEMANDS]


# For each example: how to find what is drawn, and how to draw it.
PICTURES = {
    portfolio: (portfolio.solve, draw_portfolio),
    kl_ball: (kl_ball.solve, draw_kl_ball),
    lasso: (lasso.solve, draw_lasso),
    poker: (poker.solve, draw_poker),
    transport: (transport.solve, draw_transport),
    max_cut: (max_cut.solve, draw_max_cut),
    spectrum: (spectrum.solve, draw_spectrum),
    cournot: (markets, draw_cournot),
    traffic: (networks, draw_traffic),
}


def picture(draw, answer):
    figure, file = Figure((3.6, 2.4), layout="constrained"), io.BytesIO()
    draw(ax := figure.subplots(), answer)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=7, frameon=False)
    figure.savefig(file, format="png", dpi=100)
    return Image.open(file).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(__file__).parents[1] / "docs" / "gallery"
    for example, (solve, draw) in PICTURES.items():
        picture(draw, solve()).save(folder / f"{Path(example.__file__).stem}.png")
