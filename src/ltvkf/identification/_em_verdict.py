"""When EM stops, and what it then says."""

import numpy as np

from ltvkf.identification._em_check import MOST_ENTRIES, Entries, rescalable, shortfall
from ltvkf.identification._innovations import exact_outputs, noiseless_outputs, unbounded, whiten
from ltvkf.identification._pass import Errors, Terms
from ltvkf.identification._records import Records, Setup

# A likelihood that gains this much in an iteration is watched for being unbounded.
_STEEP = 0.01
# EM gives up when, at its present pace, the optimum is this many iterations away.
_HOPELESS = 1e6
# Within this much log-likelihood of the optimum, a few of the check's Newton steps are taken.
_NEAR = 0.01
_MOST_NEWTON_STEPS = 4


class Judge:
    """Decides when EM stops, and says why."""

    def __init__(
        self,
        records: Records,
        names: set[str],
        kept_diagonal: set[str],
        tolerance: float,
        first: tuple[list[Setup], list[Errors]],
    ) -> None:
        self._records, self._names, self._diagonal = records, names, kept_diagonal
        self._tolerance, (self._first_setups, self._first) = tolerance, first
        # After a failed check, the next waits until this much of what it found has been gained.
        self._target = -np.inf
        #: Terms from which the next iteration should start, if there are any.
        self.newton: Terms = {}
        self._newton_steps = 0

    @np.errstate(all="ignore")
    def _exact(self, errors: list[Errors], slack: float = 1.0) -> list[int]:
        now = list(map(whiten, errors, self._records.sizes))
        if not any(each.exact(slack).any() for each in now):
            return []
        return exact_outputs(now, list(map(whiten, self._first, self._records.sizes)), slack)

    @np.errstate(all="ignore")
    def _noiseless(self, setups: list[Setup], errors: list[Errors]) -> list[int]:
        """The outputs that have become exact at steps where a diffuse state hides that."""
        found: set[int] = set()
        for data, each, *models in zip(
            self._records.data, errors, setups, self._first_setups, strict=True
        ):
            hidden = np.isnan(each.innovations) & ~np.isnan(data.y)
            now, first = (noiseless_outputs(model.terms, hidden) for model in models)
            found.update(np.nonzero(now & ~first)[-1].tolist())
        return sorted(found)

    def verdict(
        self,
        setups: list[Setup],
        errors: tuple[list[Errors], list[Errors]],
        history: list[float],
        gain: float,
        left: int,
    ) -> str | None:
        """None to go on, an empty string at an optimum, or else what went wrong.

        `errors` are those of the model that is kept, and of the last step's, which gained `gain`.
        """
        tolerance, last = self._tolerance, gain <= 0 or not left
        watched = last or (gain > _STEEP and not len(history) % 4)
        if watched and (outputs := self._exact(errors[0]) or self._exact(errors[1])):
            return unbounded(outputs)
        jumped, self.newton = bool(self.newton), {}
        slow = jumped or (_remaining(history) < tolerance and history[-1] > self._target)
        if not (last or slow):
            return None
        if outputs := self._noiseless(setups, errors[0]):
            return unbounded(outputs)
        if rescalable(self._records, setups, self._names):
            return (
                "The likelihood is unbounded: it grows as C shrinks and the diffuse states grow "
                "to match. Fix C, or give those states a finite P0."
            )
        reason = f"The limit of {len(history) - 1} iterations was reached."
        if gain < tolerance or jumped:
            family = Entries(setups, self._names, self._diagonal)
            if len(family.start) > MOST_ENTRIES:
                return (
                    f"EM has come to rest, but its {len(family.start)} entries are too many to "
                    f"check that this is an optimum. The limit is {MOST_ENTRIES}."
                )
            missed = shortfall(family, self._records, tolerance)
            if missed.exact:
                return unbounded(missed.exact)
            if missed.gain < tolerance:
                return ""
            if left and missed.gain < _NEAR and self._newton_steps < _MOST_NEWTON_STEPS:
                self.newton, self._newton_steps = missed.better, self._newton_steps + 1
                return None
            self._target = history[-1] + max(missed.gain - tolerance / 2, missed.gain / 2)
            amount = f"about {missed.gain:.2g}" if np.isfinite(missed.gain) else "more"
            if missed.gain > _HOPELESS * max(gain, 0.0):
                reason = (
                    f"EM cannot move {missed.terms}, or too slowly to matter, although that would "
                    f"gain {amount} in log-likelihood. That happens where noise is zero or tiny, "
                    "and at a saddle point. Start from other values, or use ltvkf.fit."
                )
            elif not last:
                return None
            else:
                reason += f" Moving {missed.terms} would gain {amount} in log-likelihood."
        outputs = self._exact(errors[0], slack=1e4)
        return unbounded(outputs, sure=False) if outputs else reason


def _remaining(history: list[float]) -> float:
    """The sum of the gains from the last one on, if they shrink at the slowest recent rate."""
    if len(history) < 5:
        return np.inf
    gains = np.diff(history[-5:])
    rate = (gains[1:] / gains[:-1]).max()
    return float(gains[-1] / (1 - rate)) if rate < 1 else np.inf
