"""Draw the results of the benchmarks."""

from pathlib import Path


def ratios(groups: dict[str, dict[str, float]], label: str, path: Path) -> None:
    """Save a chart with a bar for each problem's ratio of times. A bar left of 1 is a win."""
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator

    count = sum(map(len, groups.values()))
    figure, axes = plt.subplots(figsize=(6.5, 1 + 0.2 * count), layout="constrained")
    for group, found in groups.items():
        axes.barh(list(found), [ratio - 1 for ratio in found.values()], left=1, label=group)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel=label, ylim=(count, -1))
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.tick_params(labelsize=8)
    figure.legend(
        loc="outside upper center", ncols=len(groups), fontsize=8, frameon=False, columnspacing=1
    )
    figure.savefig(path, dpi=110)
