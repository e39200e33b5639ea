from . import diagnostics as diagnostics
from . import plots as plots
from . import theory as theory
from .checkpoint.reader import load_checkpoint as load_checkpoint
from .drivers import compile_model as compile_model
from .drivers import sample as sample
from .drivers import sample_likelihood as sample_likelihood
from .drivers import sample_logp as sample_logp
from .errors import SMTMWarning as SMTMWarning
from .evidence import log_evidence as log_evidence
from .results.output import fitted_sphere as fitted_sphere
from .steps import MTM as MTM
from .steps import RWM as RWM
from .steps import SMTM as SMTM
from .steps import SRWM as SRWM

__version__: str
