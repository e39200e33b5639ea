"""Print the report and draw the figure of the manual's PyMC tutorial."""

from pathlib import Path

import pymc as pm

import pymc_smtm

HERE = Path(__file__).parent


def eight_schools() -> pm.Model:
    """Return the centred model of Rubin's (1981) eight schools."""
    with pm.Model() as model:
        theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=8)
        errors, effects = [15, 10, 16, 11, 9, 11, 10, 18], [28, 8, -3, 7, -1, 1, 18, 12]
        pm.Normal("y", theta, errors, observed=effects)
    return model


def main() -> None:
    """Sample at the defaults, which learn a warp."""
    idata = pymc_smtm.sample(eight_schools(), random_seed=1, progressbar=False)
    print(pymc_smtm.diagnostics.report(idata))
    pymc_smtm.plots.plot_warp(idata).savefig(HERE / "diagnostics_warp.png", dpi=90)


if __name__ == "__main__":
    main()
