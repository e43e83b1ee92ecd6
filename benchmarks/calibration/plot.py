"""Every quantity's ECDF of ranks, less the uniform's, in the band that the test allows."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.calibration.cells import BROKEN, DEFAULT, EFFECTS, IN_TIME, PANEL, SLICE, STOPPED
from benchmarks.calibration.experiment import Result
from benchmarks.calibration.uniformity import band, running_counts

# The cells of a group must share their numbers of draws and replications, and so their band.
_GROUPS = {
    "CAR and SAR": DEFAULT,
    "Other effects": EFFECTS + IN_TIME,
    "Stopped by ESS": STOPPED,
    "Slice": SLICE,
    "Panel": [PANEL],
    "Jacobian dropped": [BROKEN],
}


def plot(results: dict[str, Result], threshold: float, path: Path) -> None:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    for axes, (title, cells) in zip(figure.subplots(1, len(_GROUPS)), _GROUPS.items(), strict=True):
        draws, total = cells[0].draws, len(results[cells[0].name].ranks)
        at = np.linspace(0, 1, draws + 2)
        lower, upper = (np.r_[0, edge, total] / total - at for edge in band(total, draws, threshold))
        axes.fill_between(at, lower, upper, color="0.88", linewidth=0)
        for ranks in (column for cell in cells for column in results[cell.name].ranks.to_numpy().T):
            gap = np.r_[0, running_counts(ranks, draws), total] / total - at
            fails = ((gap < lower) | (gap > upper)).any()
            axes.plot(at, gap, color="#D55E00" if fails else "#0072B2", linewidth=0.6)
        axes.set_title(title, fontsize=11)
        axes.margins(x=0)
    figure.supxlabel("The truth's rank, as a share of the draws", fontsize=10)
    figure.supylabel("ECDF less the uniform's", fontsize=10)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=90)
    Image.open(path).convert("RGB").quantize(128).save(path, optimize=True)  # a palette keeps the file small
