"""Draw the figures of the README and of plots.md: python docs/figures/plots.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import xsbss
from xsbss.simulate import Matern, WhiteNoise


def save(name, figure, dpi=80):
    figure.savefig(
        Path(__file__).with_name(f"{name}.png"), dpi=dpi, bbox_inches="tight"
    )


model = xsbss.tutorial.coads().sbss.fit(
    method="multiscale", anomalies="mean", weights="area"
)
save("coads", model.plot.summary([1, 3], at={"TIME": "2001-01"}), dpi=120)
save("maps", model.plot.maps([1, 3], at={"TIME": ["2001-01", "2001-07"]}))
gulf_stream = {"COADSX": slice(-75, -55), "COADSY": slice(35, 42)}
save("series", model.plot.series(3, at=gulf_stream))
atlantic = {"COADSX": slice(-40, -20)}
save("hovmoller", model.plot.hovmoller(1, at=atlantic, along="COADSY"))
monsoon = xsbss.tutorial.coads()["UWND"].sel(COADSX=61, COADSY=11)
save(
    "regression",
    model.plot.regression(monsoon.rename("the Arabian Sea's wind"), [1, 5]),
)

truth = [Matern(1, 2), Matern(0.5, 1), WhiteNoise(), WhiteNoise(), WhiteNoise()]
memories = [0.8, 0.4, 0, 0, 0]
ds = xsbss.simulate.fields(
    truth, shape=(30, 30), n_times=60, autocorrelation=memories, rng=0
)
model = ds.sbss.fit()
save("loadings", model.plot.loadings([1, 2], intervals=model.bootstrap(rng=0)))
save("scree", model.plot.scree(n_signals=model.estimate_n_signals()))
_, axes = plt.subplot_mosaic("AB;CC", figsize=(9, 6.5), layout="constrained")
save("diagnosis", model.diagnose().plot(ax=list(axes.values())))
save("variogram", model.plot.variogram([1, 2]))
