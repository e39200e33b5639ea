"""Stereographic Multiple-Try Metropolis: a gradient-free sampler for PyMC.

The names in ``__init__.pyi`` are the whole public interface. They load on first use, so that
`sample_logp` and `sample_likelihood` do not import PyMC.
"""

from importlib.metadata import version

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = version("pymc-smtm")
