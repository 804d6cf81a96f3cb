"""Draw the figures of the README and of plots.md: python docs/figures/plots.py"""

import warnings
from pathlib import Path

import xsbss
from xsbss.simulate import Matern, WhiteNoise

warnings.filterwarnings("ignore", "The kernels cannot tell apart")


def save(name, figure, dpi=80):
    figure.savefig(
        Path(__file__).with_name(f"{name}.png"), dpi=dpi, bbox_inches="tight"
    )


model = xsbss.tutorial.coads().sbss.fit(anomalies="mean", weights="area")
save("coads", model.plot.summary([1, 2], at={"TIME": "2001-07"}), dpi=120)
save("maps", model.plot.maps([1, 2], at={"TIME": ["2001-01", "2001-07"]}))
arabian_sea = {"COADSX": slice(55, 70), "COADSY": slice(8, 20)}
save("series", model.plot.series(2, at=arabian_sea))
atlantic = {"COADSX": slice(-40, -20)}
save("hovmoller", model.plot.hovmoller(1, at=atlantic, along="COADSY"))
monsoon = xsbss.tutorial.coads()["UWND"].sel(COADSX=61, COADSY=11)
save(
    "regression",
    model.plot.regression(monsoon.rename("the Arabian Sea's wind"), [1, 2]),
)

truth = [Matern(1, 2), Matern(0.5, 1), WhiteNoise(), WhiteNoise(), WhiteNoise()]
memories = [0.8, 0.4, 0, 0, 0]
ds = xsbss.simulate.fields(
    truth, shape=(30, 30), n_times=60, autocorrelation=memories, rng=0
)
model = ds.sbss.fit()
save("loadings", model.plot.loadings([1, 2], intervals=model.bootstrap(rng=0)))
save("scree", model.plot.scree(n_signals=model.estimate_n_signals()))
save("diagnosis", model.diagnose().plot())
save("variogram", model.plot.variogram([1, 2]))
