"""Long runs, of a solver or of a chain: chunks, progress, and the warning if they end too soon."""


class ConvergenceWarning(UserWarning):
    """A fit reached `max_iter` before `tol`, or a sampler's chains disagree."""
