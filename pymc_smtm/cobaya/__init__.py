"""The sampler for cobaya, named in its input as ``sampler: {pymc_smtm.cobaya.SMTM: {}}``."""

from pymc_smtm.cobaya.sampler import SMTM

__all__ = ["SMTM"]
