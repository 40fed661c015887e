"""The README's picture: the rate of coal-mining explosions, and when it changed.

Run from the top of the repository: python experiments/readme_figure.py
"""

from pathlib import Path

import jfrail as jf

FIRST_YEAR = 1851
PATH = Path(__file__).parents[1] / "docs" / "images" / "coal.png"


def main() -> None:
    fit = jf.fit("Surv(start, stop, event) ~ 1", "coal", frailty="none", baseline="changepoint")
    figure = fit.plot.hazard()
    rate, changes = figure.axes
    rate.set(title="Explosions in British coal mines", ylabel="Explosions a year")
    years = range(1860, 1961, 20)
    changes.set_xticks([year - FIRST_YEAR for year in years], map(str, years))
    changes.set(xlabel="", ylabel=changes.get_ylabel() + " years")
    figure.set_size_inches(7.5, 4.0)
    figure.savefig(PATH, dpi=110, metadata={"Software": None})


if __name__ == "__main__":
    main()
