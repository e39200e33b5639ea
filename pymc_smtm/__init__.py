from pymc_smtm.errors import SMTMWarning
