"""The class that cobaya runs."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from cobaya import mpi
from cobaya.log import LoggedError
from cobaya.output import Output
from cobaya.sampler import Sampler

import pymc_smtm
from pymc_smtm.cobaya import draws, files, findings, posterior, ranks
from pymc_smtm.logs import logging_warnings

#: The options of `sample_likelihood` that may change on resuming, and those that must stay.
FREE = ("ess", "draws", "max_evals", "max_tune_evals", "batch_size", "progressbar")
FIXED = (
    "chains", "tune", "N", "N_tune", "weight", "adapt", "step_size", "target_accept", "loc",
    "scale", "tail", "thin", "search",
)  # fmt: skip


class SMTM(Sampler):
    """Stereographic Multiple-Try Metropolis, which tunes itself and estimates the evidence.

    The options are those of `pymc_smtm.sample_likelihood`, with ``seed`` for ``random_seed``. None
    leaves one at its default there.
    """

    # cobaya takes the public attributes of the class as the options and their defaults.
    ess: float | None = 2000
    chains: int = 4
    seed: Any = None
    draws = max_evals = max_tune_evals = batch_size = progressbar = None
    tune = N = N_tune = weight = adapt = step_size = target_accept = None
    loc = scale = tail = thin = search = None

    sampler_type: str = "mcmc"  # GetDist reads it.
    supports_periodic_params: bool = True
    _at_resume_prefer_new: ClassVar[list[str]] = [*Sampler._at_resume_prefer_new, *FREE]

    def initialize(self) -> None:
        """Refuse what cannot be run."""
        self._result: Any = None
        self._evidence = findings.NO_EVIDENCE
        if not self.model.prior.d():
            raise LoggedError(self.log, "No parameter has a prior, so there is nothing to sample.")
        if isinstance(self.chains, bool) or self.chains not in range(1, 100_001):
            raise LoggedError(self.log, "chains=%r must be from 1 to 100,000.", self.chains)

    def run(self) -> None:
        """Sample, write the chains, and give every rank the result."""
        self._result, self._evidence = mpi.share(self._sample_or_serve())

    @mpi.sync_errors
    def _sample_or_serve(self) -> Any:
        with ranks.serving(self.model) as (loglike, executor):
            return self._sample(loglike, executor) if mpi.is_main_process() else None

    def _sample(self, loglike: Callable[..., Any], executor: Any) -> tuple[Any, dict[str, Any]]:
        model, output, prior = self.model, self.output, posterior.priors(self.model)
        options = {name: getattr(self, name) for name in FREE + FIXED}
        with logging_warnings(self.log) as told:
            result = pymc_smtm.sample_likelihood(
                loglike,
                prior,
                periodic=posterior.angles(model),
                x0=self._starts(),
                random_seed=self.seed,
                executor=executor,
                checkpoint=files.path(output, files.CHECKPOINT) if output else None,
                compute_convergence_checks=False,  # The report makes them.
                **{name: value for name, value in options.items() if value is not None},
            )
            evidence = findings.NO_EVIDENCE
            if all(draws.shape_of(result)):
                findings.tell_report(self.log, result, list(prior), told)
                evidence = findings.tell_evidence(self.log, result)
        if output:
            files.write(output, model, result, evidence)
        return result, evidence

    def _starts(self) -> Any:
        draw = partial(posterior.starts, self.model, int(self.chains), self.random_state)
        if not self.output:
            return draw()
        needed = [files.path(self.output, one) for one in (files.CHECKPOINT, files.STARTS)]
        lost = [str(file) for file in needed if not file.exists()]
        if lost and self.output.is_resuming():
            raise LoggedError(
                self.log,
                "This run cannot resume without %s. Put that back, or start afresh with 'force'.",
                " and ".join(lost),
            )
        return files.kept_starts(self.output, draw)

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """Return the draws of all the chains, on any rank.

        Parameters
        ----------
        combined : bool, default False
            It has no effect, because no chain belongs to a rank.
        skip_samples : int or float, default 0
            Draws to leave out at the start of each chain, or below 1 their share. Tuning draws
            are left out already.
        to_getdist : bool, default False
            Whether to return GetDist's samples, which keep the chains apart.

        Returns
        -------
        cobaya.collection.SampleCollection or getdist.MCSamples
            A collection has the chains end to end. It is empty if the run stopped during tuning.
        """
        if skip_samples < 0:
            raise LoggedError(self.log, "skip_samples=%r must not be negative.", skip_samples)
        chains, count = draws.shape_of(self._result)
        first = round(skip_samples * count if skip_samples < 1 else skip_samples)
        collect = partial(draws.collect, self.model, self._result, first=first)
        if not to_getdist:
            return collect(range(chains))
        if first >= count:
            raise LoggedError(self.log, "There are no draws to give to GetDist.")
        one, *others = (collect([chain]) for chain in range(chains))
        return one.to_getdist(combine_with=others)

    def products(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> dict[str, Any]:
        """Return the draws, the evidence and the whole result, on any rank.

        Parameters
        ----------
        combined, skip_samples, to_getdist
            As in `samples`.

        Returns
        -------
        dict
            ``sample`` is what `samples` returns, and ``result`` what `sample_likelihood` did.
            ``logZ`` and ``logZstd`` are the log evidence and its standard error, or NaN if there is
            none. ``logZ_reliable`` says whether to trust them.
        """
        sample = self.samples(combined, skip_samples, to_getdist)
        return {"sample": sample, "result": self._result, **self._evidence}

    def get_version(self) -> str:
        """Return the version of pymc_smtm, which cobaya records."""
        return pymc_smtm.__version__

    @classmethod
    def output_files_regexps(
        cls, output: Output, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern[str], None]]:
        """Return the files that ``force`` deletes, or if `minimal` those that ``resume`` seeks."""
        return [(pattern, None) for pattern in files.patterns(output, minimal)]
