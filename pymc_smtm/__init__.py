"""Stereographic Multiple-Try Metropolis: a gradient-free sampler for PyMC.

The names in ``__all__`` are the whole public interface. They load on first use, so that
`sample_logp` and `sample_likelihood` do not import PyMC.
"""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from pymc_smtm.errors import SMTMWarning

if TYPE_CHECKING:
    import pymc_smtm.diagnostics as diagnostics
    import pymc_smtm.plots as plots
    import pymc_smtm.theory as theory
    from pymc_smtm.checkpoint.reader import load_checkpoint
    from pymc_smtm.drivers import compile_model, sample, sample_likelihood, sample_logp
    from pymc_smtm.evidence import log_evidence
    from pymc_smtm.results.output import fitted_sphere
    from pymc_smtm.steps import MTM, RWM, SMTM, SRWM

__version__ = version("pymc-smtm")
__all__ = [
    "MTM",
    "RWM",
    "SMTM",
    "SRWM",
    "SMTMWarning",
    "compile_model",
    "diagnostics",
    "fitted_sphere",
    "load_checkpoint",
    "log_evidence",
    "plots",
    "sample",
    "sample_likelihood",
    "sample_logp",
    "theory",
]

_HOMES = dict.fromkeys(("SMTM", "SRWM", "MTM", "RWM"), "steps") | {
    "compile_model": "drivers",
    "sample": "drivers",
    "sample_likelihood": "drivers",
    "sample_logp": "drivers",
    "load_checkpoint": "checkpoint.reader",
    "log_evidence": "evidence",
    "fitted_sphere": "results.output",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
