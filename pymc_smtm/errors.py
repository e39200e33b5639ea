"""Exception and warning types."""


class SMTMWarning(UserWarning):
    """A run finished, but its draws may not be trustworthy; the message says what to change."""


class CheckpointError(ValueError):
    """A checkpoint cannot be read, or belongs to another run. The file is left untouched."""


class ResultError(TypeError, ValueError):
    """A log density returned the wrong shape or type. ``reject_on`` never hides this."""
