"""lstr-xp beside its peers and the limit."""

from math import isnan, nan

from . import peers
from .measure import check, duration, peak_memory, race, table
from .workloads import WORKLOADS

HEADER = "solver", "time", "ratio", "products", "peak MiB", "gradient"
PEERS = (
    "GALAHAD",
    "GALAHAD, one pass",
    "GALAHAD on MKL, one pass",
    "lsqr told λ",
    "Ridge told λ",
    "eigh",
)
WEIGHED = "lstr-xp", "GALAHAD", "GALAHAD, one pass", "eigh"  # in one more run each


def run(arguments):
    ratios = {}
    for name in arguments.problems:
        problem = WORKLOADS[name]()
        contenders = peers.lineup(problem)
        times, values = race(contenders, arguments.rounds, list(contenders)[2:])
        ratios[name] = {solver: time / times["lstr-xp"] for solver, time in times.items()}
        rows = []
        for solver, (x, products) in values.items():
            row = [solver, duration(times[solver]), f"{ratios[name][solver]:.2f}", products, "", ""]
            if x is not None:
                memory = peak_memory(contenders[solver]) if solver in WEIGHED else nan
                row[-2:] = (
                    "" if isnan(memory) else f"{memory:.1f}",
                    f"{check(solver, problem, x):.1e}",
                )
            rows.append(row)
        table(f"{name}: the ratio is each solver's time over lstr-xp's", HEADER, rows)
    if arguments.chart:
        chart(ratios, arguments.chart)


def chart(ratios, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes, width = figure.subplots(), 0.14
    for slot, peer in enumerate(PEERS):
        places, heights = [], []
        for place, row in enumerate(ratios.values()):
            present = [name for name in PEERS if name in row]
            if peer in row:
                places.append(place + width * (present.index(peer) - (len(present) - 1) / 2))
                heights.append(row[peer])
        bars = axes.bar(places, heights, width * 0.92, label=peer, color=f"C{slot}")
        axes.bar_label(bars, fmt="%.1f", fontsize=7)
    axes.axhline(1, color="black", linewidth=0.8, label="lstr-xp", zorder=0)
    axes.set_xticks(range(len(ratios)), list(ratios))
    axes.set_ylabel("time, as a multiple of lstr-xp's")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(path, dpi=110)
