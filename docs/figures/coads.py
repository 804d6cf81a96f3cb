"""Draw coads.png, the README's figure: python docs/figures/coads.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import xsbss

model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")

figure, axes = plt.subplots(
    2, 3, figsize=(11.5, 4.7), width_ratios=[1, 2.6, 2.6], layout="compressed"
)
model.plot.loadings(ax=axes[:, 0])
for column, month in enumerate(["2001-01", "2001-07"], start=1):
    model.plot.maps(at={"TIME": month, "COADSY": slice(-70, 80)}, ax=axes[:, column])

# One colour scale serves both months.
spare = figure.axes[-2]
spare.remove()
spare.set_figure(figure)  # Matplotlib 3.10.0 still measures it for the layout.
for ax in axes[:, 1:].flat:
    ax.collections[0].set_clim(-3, 3)
    ax.set_xticks([60, 180, 300], ["60°E", "180°", "60°W"])
    ax.set_yticks([-45, 0, 45], ["45°S", "0°", "45°N"])
    ax.set(xlabel="", ylabel="")
for row, name in zip(axes, ["1: warmth", "2: monsoon"], strict=True):
    for ax, title in zip(row, [f"Component {name}", "January", "July"], strict=True):
        ax.set_title(title, fontsize="medium")
axes[0, 0].set_xlabel("")

figure.savefig(Path(__file__).with_suffix(".png"), dpi=130, bbox_inches="tight")
