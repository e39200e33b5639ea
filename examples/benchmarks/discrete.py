"""Models with discrete variables: pymc_smtm against PyMC's default steps and nutpie.

    OMP_NUM_THREADS=1 python examples/benchmarks/discrete.py

A cell is effective draws a second, as a geometric mean over the seeds. Every sampler runs 4 chains
on one core, with its default tuning. Seconds include tuning, and leave out compiling and a first
run of a few draws. ESS is the smallest bulk ESS of the continuous parameters, the ordered integers
and the count of labels that are 1. A run has converged if, for the same quantities, R-hat is at
most 1.01 and ESS is at least 400.

nutpie cannot sample discrete variables, so it gets a form of the model in which they are summed out
by hand. It draws none of them, and is judged on the continuous parameters alone.
"""

import argparse
import logging
import time
import warnings
from typing import NamedTuple

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
from peers import CHAINS, FEW, QUIET, assess, compile_driver, compile_nutpie, compile_smtm
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from scipy import stats
from sklearn.datasets import load_diabetes

import pymc_smtm

#: The N-mixture's sum stops at this many animals, far above any that its posterior allows.
CUTOFF = 60


class Forms(NamedTuple):
    """A model, the same with its discrete variables summed out, and the name of any labels."""

    discrete: pm.Model
    summed: pm.Model | None
    labels: str | None = None


def ordered_pair(name):
    """Two centres in order, so that labels cannot switch."""
    ordered = pm.distributions.transforms.ordered
    return pm.Normal(name, 0, 5, shape=2, transform=ordered, initval=[-1, 1])


def change_point():
    """Poisson counts whose rate falls once, at an unknown time."""
    times = np.arange(110)
    y = np.random.default_rng(1).poisson(np.where(times < 40, 3.0, 1.0))

    def rates(switch):
        return pt.where(times < switch, pm.Exponential("before", 1), pm.Exponential("after", 1))

    with pm.Model() as discrete:
        pm.Poisson("y", rates(pm.DiscreteUniform("switch", 1, len(y) - 1)), observed=y)
    with pm.Model() as summed:
        # Running sums give the likelihood of every switch in one pass over the data.
        before, after = (
            pm.logp(pm.Poisson.dist(pm.Exponential(name, 1)), y) for name in ("before", "after")
        )
        pm.Potential("y", after.sum() + pt.logsumexp(pt.cumsum(before - after)[:-1]))
    return Forms(discrete, summed)


def mixture():
    """Two normals that overlap, with a label for each point."""
    rng = np.random.default_rng(2)
    y = rng.normal(np.where(rng.random(300) < 0.4, 1.5, -1.5))

    def priors():
        return pm.Beta("share", 2, 2), ordered_pair("centre"), pm.HalfNormal("sigma", 2)

    with pm.Model() as discrete:
        share, centre, sigma = priors()
        pm.Normal("y", centre[pm.Bernoulli("label", share, shape=len(y))], sigma, observed=y)
    with pm.Model() as summed:
        share, centre, sigma = priors()
        pm.NormalMixture("y", pt.stack([1 - share, share]), centre, sigma, observed=y)
    return Forms(discrete, summed, "label")


def selection():
    """Regression on the diabetes data, with an indicator that switches each predictor on."""
    X, y = map(stats.zscore, load_diabetes(return_X_y=True))
    with pm.Model() as discrete:
        included = pm.Bernoulli("included", 0.5, shape=X.shape[1])
        beta = pm.Normal("beta", 0, 0.5, shape=X.shape[1])
        pm.Normal("y", X @ (included * beta), pm.HalfNormal("sigma", 1), observed=y)
    return Forms(discrete, None, "included")


def hidden_markov():
    """Two states that tend to persist, seen through normal noise."""
    rng = np.random.default_rng(3)
    y = rng.normal(np.where(np.cumsum(rng.random(100) < 0.1) % 2, 1.0, -1.0), 0.7)

    def priors():
        stay = pm.Beta("stay", 4, 1, shape=2)
        moves = pt.log(pt.where(np.eye(2, dtype=bool), stay[:, None], 1 - stay[:, None]))
        return moves, ordered_pair("centre"), pm.HalfNormal("sigma", 2)

    def forward(emission, so_far, moves):
        return pt.logsumexp(so_far[:, None] + moves, axis=0) + emission

    with pm.Model() as discrete:
        moves, centre, sigma = priors()
        state = pm.Bernoulli("state", 0.5, shape=len(y))
        pm.Potential("transitions", moves[state[:-1], state[1:]])
        pm.Normal("y", centre[state], sigma, observed=y)
    with pm.Model() as summed:
        moves, centre, sigma = priors()
        emissions = pm.logp(pm.Normal.dist(centre, sigma), y[:, None])
        path = pytensor.scan(
            forward, [emissions[1:]], [emissions[0]], [moves], return_updates=False
        )
        pm.Potential("y", pt.logsumexp(path[-1]))
    return Forms(discrete, summed, "state")


def n_mixture():
    """Animals in unknown numbers at 40 sites, of which each of three visits sees some."""
    rng = np.random.default_rng(4)
    y = rng.binomial(rng.poisson(5.0, 40), 0.5, size=(3, 40))

    def priors():
        return pm.Gamma("abundance", 4, 0.8), pm.Beta("detection", 2, 2)

    with pm.Model() as discrete:
        abundance, detection = priors()
        animals = pm.Poisson("animals", abundance, shape=y.shape[1], initval=y.max(axis=0) + 1)
        pm.Binomial("y", animals, detection, observed=y)
    with pm.Model() as summed:
        abundance, detection = priors()
        animals, seen = np.arange(CUTOFF + 1)[:, None], y.sum(axis=0)
        # The binomial coefficients hold no parameter, and are -inf for too few animals.
        ways = stats.binom.logpmf(y, animals[:, None], 0.5).sum(axis=1) + 3 * animals * np.log(2)
        visits = ways + seen * pt.log(detection) + (3 * animals - seen) * pt.log1p(-detection)
        prior = pm.logp(pm.Poisson.dist(abundance), animals)
        pm.Potential("y", pt.logsumexp(prior + visits, axis=0))
    return Forms(discrete, summed)


MODELS = {
    "change_point": ("Change point, 110 counts", change_point),
    "mixture": ("Mixture, 300 labels", mixture),
    "selection": ("Variable selection, 10 indicators", selection),
    "hidden_markov": ("Hidden Markov, 100 states", hidden_markov),
    "n_mixture": ("N-mixture, 40 sites", n_mixture),
}


def compile_default(model):
    steps = instantiate_steppers(model, *assign_step_methods(model))
    pm.sample(model=model, step=steps, **FEW, **QUIET)
    return steps


def run_driver(model, compiled, seed, draws):
    return pymc_smtm.sample(compiled, draws=draws, random_seed=seed, **QUIET)


def run_steps(model, steps, seed, draws):
    return pm.sample(draws, model=model, step=steps, random_seed=seed, **QUIET)


def run_nutpie(model, compiled, seed, draws):
    return nutpie.sample(
        compiled, draws=draws, chains=CHAINS, cores=1, seed=seed, progress_bar=False
    )


#: Each sampler's title, the form that it takes, and how it is compiled and run.
SAMPLERS = {
    "sample": ("pymc_smtm.sample", "discrete", compile_driver, run_driver),
    "step": ("pm.sample, SMTM(N=5)", "discrete", compile_smtm, run_steps),
    "default": ("PyMC's default steps", "discrete", compile_default, run_steps),
    "nutpie": ("nutpie, summed by hand", "summed", compile_nutpie, run_nutpie),
}


def judged(result, model, labels):
    """Return the draws as (chain, draw, quantity), with the labels replaced by their count."""
    columns = []
    for variable in model.free_RVs:
        draws = result["posterior"][variable.name].values
        draws = draws.reshape(*draws.shape[:2], -1)
        columns.append(draws.sum(axis=2, keepdims=True) if variable.name == labels else draws)
    return np.concatenate(columns, axis=2, dtype=float)


def measure(forms, sampler, seeds, draws):
    """Return one cell of the table, and print each of its runs."""
    title, form, prepare, run = SAMPLERS[sampler]
    model = getattr(forms, form)
    if model is None:
        return "–"
    compiled, rates, failed = prepare(model), [], 0
    for seed in range(1, seeds + 1):
        began = time.perf_counter()
        result = run(model, compiled, seed, draws)
        seconds = time.perf_counter() - began
        ess, rhat, converged = assess(judged(result, model, forms.labels), None)
        verdict = "converged" if converged else "NOT converged"
        print(
            f"  {title:22} seed {seed}  ESS {ess:5.0f}  R-hat {rhat:.3f}  "
            f"{seconds:6.2f} s  {verdict}",
            flush=True,
        )
        rates.append(ess / seconds)
        failed += not converged
    rate = float(f"{stats.gmean(rates):.2g}")
    return f"{rate:,g}" + (f" (✗ {failed}/{seeds})" if failed else "")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--draws", type=int, default=1000, help="in each chain, after tuning")
    args = parser.parse_args()
    warnings.simplefilter("ignore")  # Every sampler is judged by `assess` alone.
    logging.getLogger("pymc").setLevel(logging.ERROR)

    header, rows = ["Model", *(SAMPLERS[name][0] for name in args.samplers)], []
    for title, build in map(MODELS.get, args.models):
        print(title, flush=True)
        forms = build()
        cells = [measure(forms, name, args.seeds, args.draws) for name in args.samplers]
        rows.append([title, *cells])
    print("\nEffective draws a second: geometric means. ✗ counts unconverged runs.\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("|", " | ".join(row), "|")


if __name__ == "__main__":
    main()
