"""Loading the compiled kernel ahead of a run."""

from functools import cache

import numba
import numpy as np
from scipy import sparse

from pymc_smtm.evaluation import blas
from pymc_smtm.kernel import sweep, transition
from pymc_smtm.kernel.geometry import Geometry
from pymc_smtm.kernel.hierarchy import carry, laplace, pattern, tables
from pymc_smtm.kernel.mixture import Mixture
from pymc_smtm.kernel.scale import Scale
from pymc_smtm.kernel.sites import PARTNERS, Memory, Sites, Sweep
from pymc_smtm.kernel.weights import GLOBAL
from pymc_smtm.search.density import Objective
from pymc_smtm.search.derivatives import Site, probe
from pymc_smtm.search.lbfgs import lbfgs
from pymc_smtm.search.newton import Peak
from pymc_smtm.tuning.mixing import autocorrelation_times
from pymc_smtm.tuning.transport.guess import gaussian
from pymc_smtm.tuning.transport.sketch import derivatives


@cache
def load_kernel() -> None:
    """Call each compiled function once, so that chains in forked processes inherit them."""
    ones, rows, table = np.ones(1), np.empty((0, 1)), np.zeros(1, np.int64)
    first = np.zeros(1, np.intp)
    geometry = Geometry(True, ones, Scale.of(ones), 1.0, np.inf * ones)
    mixture = Mixture.of(geometry)
    work, tape = transition.Work.empty(1, True, 1), transition.Tape(rows, 1, rows, rows, rows)
    transition.advance(mixture.atlas, transition.Move(1, GLOBAL), work, tape, False, 0, table)
    transition.evaluate_rows(0, table, rows, rows, 0)
    with blas.quietly():
        geometry.lift(2 * ones)
        mixture.locate(ones[None])
        normal = Objective(
            lambda x: -0.5 * x[:, 0] ** 2, geometry.reach, np.random.default_rng(0), True
        )
        probe(Site(normal, 0 * ones, 0.0, 1.0, geometry.reach), geometry.scale)
        lbfgs(normal, (ones[None], -ones / 2), ones, ones)
        autocorrelation_times(np.arange(4.0).reshape(1, 4, 1))
        sketch = gaussian(Peak(ones, 0.0, geometry.scale), first, (first[:0],))
        x = sketch.warp.apply(ones[None])[0]
        derivatives(sketch.free, x, sketch.scores(x)[0])


@cache
def load_sweeps() -> None:
    """Do the same for sweeps, which most models do without."""
    ones, rows, table = np.ones(1), np.empty((0, 1)), np.zeros(1, np.int64)
    none, starts = np.zeros((0, PARTNERS), np.intp), np.zeros(2, np.intp)
    sites = Sites(none, none, starts, starts, starts, starts, True)
    own = sites, Sweep.first(sites).arrays, Memory.empty(sites)
    atlas = Mixture.of(Geometry(True, ones, Scale.of(ones), 1.0, np.inf * ones)).atlas
    work, tape = transition.Work.empty(1, True, 1), transition.Tape(rows, 1, rows, rows, rows)
    sweep.alternate((atlas, transition.Move(1, GLOBAL), 0, table), (*own, 0, table), work, tape)
    sweep.advance(*own, work, tape._replace(noise=ones[None]))


@cache
def load_hierarchy() -> None:
    """Do the same for a hierarchy. These would evaluate terms, so they are only loaded."""
    ones, rows, table = np.ones(1), np.empty((0, 1)), np.zeros(1, np.int64)
    first = np.zeros(1, np.intp)
    hierarchy = pattern.build(sparse.csr_array(np.ones((1, 1), bool)), first, first, 2)
    source = tables.Source(hierarchy, carry.first_expansion(hierarchy), 0, table)
    memory = tables.Memory.empty(hierarchy)
    atlas = Mixture.of(Geometry(True, ones, Scale.of(ones), 1.0, np.inf * ones)).atlas
    work, tape = transition.Work.empty(1, True, 1), transition.Tape(rows, 1, rows, rows, rows)
    for function, *arguments in (
        (carry.advance, atlas, transition.Move(1, GLOBAL), source, memory, work, tape),
        (carry.carried, source, memory, ones, True),
        (carry.refresh, source, memory),
        (laplace.differentiate, source, memory),
        (laplace.follow, source, memory),
        (laplace.evaluate, source, memory),
        (laplace.whiten, hierarchy, memory, tables.NOW),
    ):
        function.compile(tuple(map(numba.typeof, arguments)))
