"""The sampler that ``bilby.run_sampler(..., sampler="smtm")`` loads. It only translates."""

import contextlib
import inspect
import math
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.prior import JointPrior
from bilby.core.sampler.base_sampler import Sampler, SamplerError
from bilby.core.utils import logger, random

import pymc_smtm
from pymc_smtm.logs import logging_warnings

#: The options that go to `sample_likelihood` as they are. None leaves one to its default.
OPTIONS = (
    "ess", "draws", "tune", "chains", "random_seed", "progressbar", "batch_size", "max_evals",
    "max_tune_evals", "N", "weight", "N_tune", "adapt", "step_size", "target_accept", "loc",
    "scale", "tail", "thin", "search", "reject_on",
)  # fmt: skip
#: The options that say how far a run goes.
GOALS = ("ess", "draws", "max_evals")
#: The signals on which bilby's samplers save their state and exit. Windows has no alarm.
SIGNALS = [getattr(signal, s) for s in ("SIGINT", "SIGTERM", "SIGALRM") if hasattr(signal, s)]

#: Joint and conditional priors keep the point that they are rescaling, so threads take turns.
_RESCALING = threading.Lock()


class SMTM(Sampler):
    """Stereographic Multiple-Try Metropolis, as a sampler of bilby.

    Parameters
    ----------
    likelihood : bilby.Likelihood
    priors : bilby.core.prior.PriorDict or dict
    ess : float, default 2000
        Sample until the smallest effective sample size reaches this.
    resume : bool, default True
        Whether to go on from ``{outdir}/{label}_checkpoint.smtm``. If false, it is deleted.
    npool : int, default 1
        Worker processes. The draws do not depend on it.
    pool, executor : optional
        Your own pool, in place of `npool`. It is left open.
    random_seed, sampling_seed, seed : int, optional
        By default the checkpoint's seed, or else one from bilby's generator.
    **kwargs
        The arguments of bilby's ``Sampler``, and options of `pymc_smtm.sample_likelihood` such as
        ``max_evals``, ``chains`` and ``search``.
    """

    sampler_name = "smtm"
    sampling_seed_key = "random_seed"
    default_kwargs: ClassVar = dict.fromkeys(OPTIONS) | {"ess": 2000, "resume": True}

    def __init__(self, likelihood: Any, priors: Any, **kwargs: Any) -> None:
        # bilby saves the options with the result, and a pool cannot be saved.
        self.pool = _take(kwargs, ["pool", "executor"])
        npool = kwargs.pop("npool", 1)  # run_sampler passes it even beside an alias.
        kwargs["npool"] = _take(kwargs, self.npool_equiv_kwargs) or npool
        kwargs["random_seed"] = _take(kwargs, self.sampling_seed_equiv_kwargs)
        # bilby would drop these with a line in its log, and go on without them.
        known = {*self.default_kwargs, *inspect.signature(Sampler).parameters}
        if unknown := [name for name in kwargs if name not in known]:
            raise TypeError(
                f"Unknown option {', '.join(map(repr, unknown))} for sampler='smtm'. Its options "
                f"are {', '.join(self.default_kwargs)}, npool and pool."
            )
        if kwargs["random_seed"] is not None:
            random.seed(kwargs["random_seed"])  # It estimates the mass within constraints.
        super().__init__(likelihood, priors, **kwargs)
        self.cached_result: Any
        if self.cached_result and not self._asks_for(self.cached_result):
            self.cached_result = None

    @property
    def external_sampler_name(self) -> str:
        """The package that bilby checks for."""
        return "pymc_smtm"

    @classmethod
    def get_expected_outputs(
        cls, outdir: Any = None, label: Any = None
    ) -> tuple[list[str], list[str]]:
        """Return the files and the folders that a run needs in order to resume.

        Parameters
        ----------
        outdir, label : str
            As for ``bilby.run_sampler``.

        Returns
        -------
        files, folders : list of str
            The checkpoint, and no folder.
        """
        return [os.path.join(outdir, f"{label}_checkpoint.smtm")], []

    def run_sampler(self) -> Any:
        """Sample, or go on sampling.

        Returns
        -------
        bilby.core.result.Result
            With ``use_ratio``, its evidence is the Bayes factor, to which bilby adds the noise's.
        """
        problem, result = _Problem(self), self.result
        with logging_warnings(logger) as logged:
            idata = self._sample(problem)
            if not idata.posterior.sizes["draw"]:
                raise SamplerError(
                    "max_evals ended the run before its first draw. Raise it and run again, which "
                    "resumes, or end tuning sooner with max_tune_evals."
                )
            report = pymc_smtm.diagnostics.report(idata, var_names=problem.keys)
            for finding in report.findings:
                if not any(str(finding) in text for text in logged):
                    (logger.warning if finding.serious else logger.info)("%s", finding)
            reliable = self._set_evidence(idata)
        result.samples = np.column_stack([np.ravel(idata.posterior[key]) for key in problem.keys])
        result.log_likelihood_evaluations = np.ravel(idata.posterior["log_likelihood"])
        result.num_likelihood_evaluations = sum(
            step.n_evals + (step.tuning_evals or 0) for step in report.steps
        )
        verdict = {
            "report": str(report),
            "ok": report.ok,
            "ess": report.ess,
            "rhat": report.rhat,
            "evidence_reliable": reliable,
        }
        result.meta_data = (result.meta_data or {}) | {"smtm": verdict}
        return result

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        """Exit with ``exit_code``. The run writes its checkpoint on the way out.

        Parameters
        ----------
        signum, frame
            As for any handler of a signal.
        """
        logger.info("Run interrupted by signal %s: checkpoint and exit.", signum)
        sys.exit(self.exit_code)

    def _asks_for(self, saved: Any) -> bool:
        """Tell whether a `saved` result will do. bilby alone would never extend a run."""
        before = saved.sampler_kwargs or {}
        return self.kwargs["resume"] and all(before.get(key) == self.kwargs[key] for key in GOALS)

    def _sample(self, problem: "_Problem") -> Any:
        checkpoint = Path(self.get_expected_outputs(self.outdir, self.label)[0][0])
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        options = {key: self.kwargs[key] for key in OPTIONS if self.kwargs[key] is not None}
        if checkpoint.exists():
            logger.info("Resuming from %s", checkpoint)
        else:  # A script that seeds only bilby's generator is then repeatable too.
            options.setdefault("random_seed", int(random.rng.integers(2**63)))
        with contextlib.ExitStack() as stack:
            pool = self.pool
            if pool is None and (self.npool or 1) > 1:
                pool = stack.enter_context(ProcessPoolExecutor(self.npool, initializer=_serve))
            # After a plain Ctrl-C, bilby would save the draws so far as a finished result.
            stack.enter_context(_handling_signals(self.write_current_state_and_exit))
            return pymc_smtm.sample_likelihood(
                problem.loglike,
                problem.transform,
                ndim=problem.ndim,
                periodic=problem.periodic,
                executor=pool,
                checkpoint=checkpoint,
                discard_tuned_samples=False,  # Their calls count.
                compute_convergence_checks=False,  # The report has them.
                **options,
            )

    def _set_evidence(self, idata: Any) -> bool:
        """Give the result its evidence, and tell whether that is reliable."""
        try:
            evidence = pymc_smtm.log_evidence(idata)
        except ValueError as error:  # Some settings of adapt make no leaps.
            logger.warning("There is no evidence. %s", error)
            self.result.log_evidence = self.result.log_evidence_err = math.nan
            return False
        # The cube also covers what the constraints cut away, and bilby's prior does not.
        keys = (*self.search_parameter_keys, *self.fixed_parameter_keys)
        factor = self.priors.normalize_constraint_factor(keys)
        self.result.log_evidence = evidence.value + math.log(factor)
        self.result.log_evidence_err = evidence.error
        return evidence.reliable


class _Problem:
    """The prior and the likelihood of a `sampler`, with no more than a worker needs."""

    def __init__(self, sampler: SMTM) -> None:
        self.likelihood, self.priors = sampler.likelihood, sampler.priors
        self.keys = list(sampler.search_parameter_keys)
        self.fixed = {key: self.priors[key].peak for key in sampler.fixed_parameter_keys}
        self.constrained = bool(sampler.constraint_parameter_keys)
        self.method = "log_likelihood_ratio" if sampler.use_ratio else "log_likelihood"
        self.takes_parameters = {
            name: "parameters" in inspect.signature(getattr(self.likelihood, name)).parameters
            for name in ("log_likelihood", self.method)
        }
        priors = [self.priors[key] for key in self.keys]
        self.periodic = [k for k, prior in enumerate(priors) if prior.boundary == "periodic"]
        self.joint = list(
            {id(p.dist): p.dist for p in priors if isinstance(p, JointPrior)}.values()
        )
        if absent := [name for dist in self.joint for name in dist.names if name not in self.keys]:
            raise ValueError(f"A joint prior also covers {absent}, which must be sampled with it.")
        # bilby would pick a mixture's component at random. Here a further value of the cube does.
        self.ndim = len(self.keys) + sum(map(_is_mixture, self.joint))
        cube = np.full(self.ndim, 0.4)
        first, second = self.transform(cube), self.transform(cube)
        if erratic := [key for key in self.keys if first[key] != second[key]]:
            raise ValueError(
                f"The prior of {erratic} rescales one point to different values, or to NaN. "
                "sampler='smtm' needs a rescale that draws no random numbers."
            )

    def transform(self, cube: Any) -> dict[str, Any]:
        """Return the sampled parameters at a point of the unit cube."""
        shares, spare = dict(zip(self.keys, cube, strict=False)), iter(cube[len(self.keys) :])
        with _RESCALING:
            rescaled = self.priors.rescale(self.keys, cube[: len(self.keys)])
        values = dict(zip(self.keys, rescaled, strict=True))
        # There, a joint prior's values come in one lump, or in the order of the dict's keys.
        for dist in self.joint:
            component = {}
            if _is_mixture(dist):
                component["mode"] = np.searchsorted(dist.cumweights[:-1], next(spare))
            lump = dist.rescale([shares[name] for name in dist.names], **component)
            values.update(zip(dist.names, np.ravel(lump), strict=True))
        return {key: np.reshape(value, ())[()] for key, value in values.items()}

    def loglike(self, values: dict[str, Any]) -> Any:
        """Return the log likelihood, and the same again as a blob."""
        parameters = self.fixed | values
        if not self._allows(parameters):
            return -math.inf
        if not all(self.takes_parameters.values()):  # The older style, which bilby still runs.
            self.likelihood.parameters.update(parameters)
        method = getattr(self.likelihood, self.method)
        value = method(parameters=parameters) if self.takes_parameters[self.method] else method()
        return value, {"log_likelihood": value}

    def _allows(self, parameters: dict[str, Any]) -> bool:
        # A joint prior's rescale ignores its bounds.
        bounds = (item for dist in self.joint for item in dist.bounds.items())
        if not all(low <= parameters[name] <= high for name, (low, high) in bounds):
            return False
        # A conversion function may add to the dict that it gets.
        return not self.constrained or bool(self.priors.evaluate_constraints(dict(parameters)))


def _is_mixture(dist: Any) -> bool:
    return getattr(dist, "nmodes", 1) > 1


def _take(kwargs: dict[str, Any], aliases: list[str]) -> Any:
    """Remove an option that goes by several names, and return its value or None."""
    given = {name: value for name in aliases if (value := kwargs.pop(name, None)) is not None}
    if len(given) > 1:
        raise TypeError(f"{' and '.join(given)} name the same option. Give only one.")
    return next(iter(given.values()), None)


@contextlib.contextmanager
def _handling_signals(handler: Callable[..., None]) -> Iterator[None]:
    """Install a `handler` for a while. bilby's ``signal_wrapper`` leaves it on after an error."""
    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if signal.getsignal(number) is not None:  # One from C could not be put back.
                    stack.callback(signal.signal, number, signal.signal(number, handler))
        yield


def _serve() -> None:
    """Make a worker leave Ctrl-C to the run, and end if the run is killed."""
    for number in SIGNALS:
        signal.signal(number, signal.SIG_IGN if number == signal.SIGINT else signal.SIG_DFL)

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
