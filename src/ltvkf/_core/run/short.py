"""The log-likelihood of one series, which optimisers and samplers ask for many times over."""

from ltvkf._core.run.driver import GUARDS, RETURN_SHARE
from ltvkf._core.run.engines import CHOOSER, numpy_seconds
from ltvkf._core.run.job import Arguments, Job

# One kernel does a whole record if its steps hold no more than this many products, and otherwise
# looks for the end of a diffuse start in this many steps.
_SHORT_RECORD, _LONGEST_START = 20_000, 512
_SHARES = GUARDS["auto"].share, RETURN_SHARE


def loglik_of_one(arguments: Arguments) -> float:
    """With no gate. The first steps, or all of a short record, may be done in a single call."""
    record, prior, form, name, _ = arguments
    (_, length, m), n = record.y.shape, prior.mean.shape[1]
    short = length * m * (n * n + 32) <= _SHORT_RECORD
    if form == "auto" and record.model.S is None and (short or True in prior.diffuse):
        engine = CHOOSER.pick(name, "short", n, m, numpy_seconds(1, length, n, m))
        block = record.take(0, length if short else min(length, _LONGEST_START)).block
        found = engine.short_loglik(block, (prior.mean, prior.cov, prior.diffuse), short, _SHARES)
        if found is not None:
            total, steps, belief = found
            rest = Job(record, belief, form, name).loglik(steps)[0] if steps < length else 0.0
            return float(total + rest)
    return float(arguments.job().loglik()[0])
