"""The benchmark's figure."""

import matplotlib.pyplot as plt
import pandas as pd

from jaxgrid.plot.style import COLOURS


def _peers(ax, table, workload):
    rows = table[table["workload"] == workload].sort_values("replicas/s")
    colours = [COLOURS[1 if name.startswith("jaxgrid") else 0] for name in rows["simulator"]]
    bars = ax.barh(rows["simulator"], rows["replicas/s"], color=colours, log=True)
    ax.bar_label(bars, [f" {error:+.1f}%" for error in rows["error %"]], fontsize="x-small")
    ax.set(title=f"{workload}, with the error in mean R", xlabel="replicas a second")
    ax.margins(x=0.2)


def _leap(ax, rows):
    ax.axhline(0, color="grey", linewidth=0.5)
    ax.errorbar(rows["s/replica"], rows["error %"], 2 * rows["± s.e."], fmt="o", color=COLOURS[1])
    for _, row in rows.iterrows():
        top = row["s/replica"], row["error %"] + 2 * row["± s.e."]
        ax.annotate(f" dt = {row['dt']}", top, fontsize="small", rotation=90, ha="center")
    ax.set(title="the leap", xlabel="seconds a replica", ylabel="error in mean R, % ± 2 s.e.")
    ax.margins(0.1, 0.3)


def draw(results, path):
    tables = {name: pd.DataFrame(section["rows"]) for name, section in results["sections"].items()}
    figure, axes = plt.subplots(3, 3, figsize=(14, 10), layout="constrained")
    figure.suptitle(results["device"])
    for ax, workload in zip(axes[0], ("mixed", "small", "large") if "peers" in tables else ()):
        _peers(ax, tables["peers"], workload)
    for ax, (axis, rows) in zip(
        axes[1], tables["scaling"].groupby("growing") if "scaling" in tables else ()
    ):
        for colour, method in zip(COLOURS, ("leap", "exact")):
            ax.loglog(rows["size"], rows[f"{method} s"], "o-", color=colour, label=method)
        ax.set(xlabel=axis, ylabel="seconds")
        ax.legend()
    if (rows := tables.get("leap_precision")) is not None:
        _leap(axes[2, 0], rows)
    if "solve_precision" in tables:
        for colour, (solver, rows) in zip(
            COLOURS[::-1][1:], tables["solve_precision"].groupby("solver")
        ):
            axes[2, 1].loglog(
                rows["s"],
                rows["error"],
                "o-",
                label=solver,
                color=COLOURS[1] if solver == "jaxgrid" else colour,
            )
        axes[2, 1].set(title="solve, on 128²", xlabel="seconds", ylabel="largest error")
        axes[2, 1].legend(fontsize="x-small", loc="upper center")
    if "joint_limit" in tables:
        rows = tables["joint_limit"].set_index("N")
        for colour, (rule, errors) in zip(COLOURS, rows.iterrows()):
            axes[2, 2].plot(rows.columns, errors, "o-", color=colour, label=f"N: {rule}")
        axes[2, 2].set(
            title="the joint limit", xlabel="mesh", ylabel="largest error, process to PDE", ylim=0
        )
        axes[2, 2].tick_params(axis="x", labelsize="x-small")
        axes[2, 2].legend()
    for ax in axes.flat:
        ax.set_visible(ax.has_data())
    figure.savefig(path, dpi=80)
