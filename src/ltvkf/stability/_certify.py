"""The stability certificate: check the assumptions, then compute what follows from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ltvkf._core.bounds.extremes import square_sum
from ltvkf._core.inputs.prior import read_prior_cov
from ltvkf._core.linalg.stacks import (
    Array,
    Mask,
    diagonal,
    factor_semidefinite,
    frozen,
    rank_tolerance,
)
from ltvkf._core.linalg.triangles import triangle
from ltvkf._core.model.model import Model
from ltvkf._core.model.stationary import numeric_cov
from ltvkf._core.model.whitened import WhitenedTerms
from ltvkf._core.scan.maps import scaled_product
from ltvkf._core.scan.scans import take
from ltvkf.errors import InputError
from ltvkf.stability import _reasons
from ltvkf.stability._assumptions import (
    check_boundedness,
    check_controllability,
    check_observability,
    explain_failure,
)
from ltvkf.stability._bounds import periods_to_vanish, unseen_states, with_sensors_on
from ltvkf.stability._certificate import Certificate
from ltvkf.stability._claim import claim, start_within
from ltvkf.stability._detectability import (
    is_detectable,
    is_stabilisable,
    unreached_mode,
    unseen_mode,
)
from ltvkf.stability._envelope import DEADBEAT_RATE, envelope
from ltvkf.stability._exact import with_proof
from ltvkf.stability._margins import safe_ceiling
from ltvkf.stability._ranges import (
    CovarianceRange,
    covariance_roots,
    dominating_root,
    periodic_log_rate,
    periodic_range,
    record_log_rate,
    record_ranges,
    steady_filter,
)
from ltvkf.stability._record import ModelRecord, check_window, read_record, read_window
from ltvkf.stability._saved import claims_of, settling_states
from ltvkf.stability._variances import noisy_states, observed_variances

# The worst window can be far slower than the record as a whole. The half-life is then cut to this
# multiple of the record's average, which leaves room for slow stretches,
_HALF_LIFE_OVER_AVERAGE = 1.35
# unless the overshoot grows by more than this factor, which takes 20 half-lives to wear off.
_MOST_OVERSHOOT_GROWTH = 1e6
# Past this many steps, the transient from P0 is bounded and not followed.
_LONGEST_TRANSIENT = 1 << 14


def certify(
    model: Model,
    P0: ArrayLike | None = None,
    *,
    steps: int | None = None,
    observed: ArrayLike | None = None,
    window: int | None = None,
) -> Certificate:
    """Prove that the Kalman filter of a model is stable, or say why that cannot be done.

    With Φ̄ the product of the closed loops A (I − K C), for every prior and start ≤ k ≤ l::

        ‖Φ̄(l, k)‖₂ ≤ overshoot · rate^(l − k)        floor · I ≤ predicted covariance ≤ ceiling · I

    A finite record is certified if Assumptions 1 to 3 of Zhang and Zhang (2019) hold with a
    window of at most a quarter of it. A constant or periodic model with no missing measurements
    is certified for all time if it is detectable and stabilisable, and its rate and ceilings are
    then checked exactly. Without a rate, each observable state still gets a ceiling in `variances`.

    Parameters
    ----------
    model : Model
    P0 : (n, n), optional
        A prior covariance. It changes no verdict. It adds `peak`, a ceiling from step 0 on; and
        where an unobservable state only decays, it makes `ceiling` and `overshoot` finite.
    steps : int, optional
        The length of the record, where the model does not imply it. For all time, it brings
        `start` forward, where that can be done, if it would lie in the second half or later.
    observed : (T, m) or (T,) of bool, optional
        Which numbers were measured, as in ``~np.isnan(y)``.
    window : int, optional
        The window for Assumptions 2 and 3. By default, the shortest that works for each. For all
        time, one that is too short is replaced by the shortest that works.

    Returns
    -------
    Certificate
        Print it for a report. If it does not hold, `reasons` says why.

    Raises
    ------
    InputError
        If an argument is not valid, or the record has no length or no transition.
    LimitError
        If steps × states² exceeds 50 million.

    Examples
    --------
    >>> from ltvkf import Model
    >>> certificate = certify(Model(A=1, C=1, Q=1, R=1))
    >>> certificate.holds, certificate.scope, round(certificate.ceiling, 2)
    (True, 'all time', 1.62)
    >>> certify(Model(A=2, C=0, Q=1, R=1)).reasons[0][:27]
    'The model is not detectable'
    """
    window = read_window(window)
    record = read_record(model, steps, observed, all_time=True)
    prior = None if P0 is None else read_prior_cov(numeric_cov(model, P0), model.n_states)
    if not record.moves:
        raise InputError("The record has one step and no transition, so nothing can decay.")
    if window and not record.repeats:
        check_window(window, record.moves, "transitions")
    with np.errstate(all="ignore"):
        certificate = _with_rate(record, prior, window)
        out_of_range = _reasons.OUT_OF_RANGE in certificate.reasons
        settles = settling_states(record.A, noisy_states(record), in_turn=True)
        certificate = replace(certificate, state_names=model.state_names, settles=settles)
        if record.repeats and not out_of_range:
            certificate = with_proof(certificate, record)
        return certificate if out_of_range else _with_variances(certificate, record)


def _with_variances(certificate: Certificate, record: ModelRecord) -> Certificate:
    """Add the ceilings that need no rate, where there are none yet or they start too late."""
    if certificate.holds:
        if certificate.bounded:
            return certificate
        variances = observed_variances(record, certificate.start)[0]
        if certificate.proof:
            variances = np.maximum(variances, claims_of(certificate.proof)["variances"])
        return replace(certificate, variances=frozen(variances))
    late = record.asked is not None and 2 * certificate.start > record.asked
    if certificate.proof and not late:
        return certificate
    variances, start = observed_variances(
        record, (record.asked or 0) // 4 if record.repeats else None
    )
    if not certificate.proof:
        return replace(certificate, variances=frozen(variances), start=start)
    if np.isfinite(variances).sum() < np.isfinite(certificate.variances).sum():
        return certificate
    why = "the exact proof starts too late for these steps"
    early = replace(certificate, variances=frozen(variances), start=start, priors="every prior")
    return replace(early, proof=None, unchecked=why)


def _with_rate(
    record: ModelRecord, prior: tuple[Array, Mask] | None, window: int | None
) -> Certificate:
    """The certificate by the assumptions of Zhang and Zhang, in floating point."""
    prior_root = None if prior is None or prior[1].any() else _root_above(prior[0][0])
    draft, nominal = _check_assumptions(record, window)
    if draft.reasons:
        return draft
    pair = nominal, record.perturbed()
    finish = _for_all_time if record.repeats else _over_record
    certificate = finish(draft, record, pair, prior_root)
    if certificate is None and prior_root is not None:
        # A prior too extreme to follow is as good as diffuse: it must not decide the verdict.
        prior_root, certificate = None, finish(draft, record, pair, None)
    if certificate and record.repeats and record.asked:
        certificate = start_within(certificate, pair, record.asked)
    if certificate is None:
        return replace(draft, reasons=(_reasons.LOST_IN_ROUNDING,))
    diffuse = prior is not None and prior_root is None
    return replace(certificate, peak=np.inf) if diffuse else certificate


def _root_above(P0: Array) -> Array:
    """A root of a covariance no less than P0. A plain factor drops what looks like rounding."""
    n = len(P0)
    dropped = np.diag(np.sqrt(2 * n * rank_tolerance(n) * np.abs(diagonal(P0))))
    return triangle(factor_semidefinite(P0), dropped)


def _check_assumptions(
    record: ModelRecord, window: int | None
) -> tuple[Certificate, WhitenedTerms]:
    """A certificate with the checks and no claims yet, and the steps that were checked."""
    bounded = check_boundedness(record)
    steps = record.whitened() if bounded else record.unmeasured()
    quarter = record.steps // 4
    seen = check_observability(record, window, max(quarter, 1))
    reached = check_controllability(steps, record.repeats, window, max(quarter, 1))
    if record.repeats and window:
        # A window that the user chose too short says nothing about the model.
        seen = seen or check_observability(record, None, window)
        reached = reached or check_controllability(steps, True, None, window)
    reasons = list(bounded.reasons)
    if not steps.in_range:
        reasons.append(_reasons.OUT_OF_RANGE)
    elif not record.repeats:
        correlated = record.correlated and bounded.holds
        reasons += [explain_failure(c, correlated=correlated) for c in (seen, reached) if not c]
        if (longer := max(seen.window, reached.window)) > quarter:
            reasons.append(_reasons.short_record(longer, record.steps))
    elif bounded:
        if not (seen or is_detectable(steps)):
            reasons.append(_reasons.hidden_mode(unseen_mode(record), by_noise=False))
        if not (reached or is_stabilisable(steps)):
            reasons.append(_reasons.hidden_mode(unreached_mode(record), by_noise=True))
    scope = "all time" if record.repeats else f"steps 0 to {record.steps - 1} only"
    length = record.asked if record.repeats else record.steps
    draft = Certificate(False, tuple(reasons), scope, bounded, seen, reached, steps=length)
    return replace(draft, variances=frozen(np.full(record.A.shape[-1], np.inf))), steps


def _over_record(
    draft: Certificate,
    record: ModelRecord,
    pair: tuple[WhitenedTerms, WhitenedTerms],
    prior_root: Array | None,
) -> Certificate | None:
    ranges = record_ranges(pair, draft.window, record.steps // 4)
    if ranges is None:
        return None
    log_rate = record_log_rate(pair[0], draft.window)
    result = claim(draft, pair, ranges, log_rate)
    # The worst window assumes a diffuse prior at its start, which is pessimistic before a gap.
    if result and (faster := _average_log_rate(ranges[0]) / _HALF_LIFE_OVER_AVERAGE) < log_rate:
        decay = envelope(ranges[0].reference, ranges[1].reference, faster)
        if (
            decay
            and decay[0] < result.rate
            and decay[1] < _MOST_OVERSHOOT_GROWTH * result.overshoot
        ):
            result = replace(result, rate=decay[0], overshoot=decay[1])
    if result and prior_root is not None:
        return replace(result, peak=_peak(pair, prior_root, result.start, result.ceiling))
    return result


def _average_log_rate(covered: CovarianceRange) -> float:
    """How fast √V falls over the whole range; 0 if the prior still matters, or V vanishes."""
    reference = covered.reference
    white = reference.information.mT
    if len(white) < 2 or not square_sum(white[0] @ covered.gap[0]) <= 1:
        return 0.0
    F, log_size = scaled_product(white[1:] @ reference.loop[:-1] @ covered.lower[:-1])
    log_rate = float(np.log(square_sum(F)) / 2 + log_size) / (len(white) - 1)
    return log_rate if np.isfinite(log_rate) else 0.0


def _for_all_time(
    draft: Certificate,
    record: ModelRecord,
    pair: tuple[WhitenedTerms, WhitenedTerms],
    prior_root: Array | None,
) -> Certificate | None:
    steady, perturbed_steady = (steady_filter(steps.windows) for steps in pair)
    if steady is None or perturbed_steady is None:
        return None
    reached = draft.controllability
    forgetting, transient = _forgetting(draft, record)
    # The root of the largest prior that is covered; None if diffuse priors are.
    top = None
    if not forgetting:
        top = np.zeros_like(steady.root[0]) if prior_root is None else prior_root
    earliest = max(forgetting or 1, reached.window if reached else 1)
    nominal = periodic_range(pair[0], steady, top, transient, earliest)
    perturbed = nominal and periodic_range(
        pair[1], perturbed_steady, top, transient, nominal.start, fixed=True
    )
    if nominal is None or perturbed is None:
        return None
    log_rate = periodic_log_rate(steady.loop)
    if log_rate == -np.inf and record.steps > 1:
        log_rate = _log_rate_between_resets(draft, pair[0])
    result = claim(draft, pair, [nominal, perturbed], log_rate)
    if not result or (prior_root is None and forgetting):
        return result
    if prior_root is None:
        # The gain can grow with the prior, unless nothing is measured and there is no gain.
        overshoot = np.inf if record.C.any() else result.overshoot
        return replace(
            result, overshoot=overshoot, ceiling=np.inf, rho2=np.inf, variances=draft.variances
        )
    if nominal.start <= _LONGEST_TRANSIENT:
        peak = _peak(pair, prior_root, nominal.start, result.ceiling)
    else:
        peak = _peak(pair, dominating_root(steady, prior_root), record.steps, result.ceiling)
    return replace(
        result, peak=peak, priors=result.priors if forgetting else "every prior up to P0"
    )


def _log_rate_between_resets(draft: Certificate, steps: WhitenedTerms) -> float:
    """A rate for errors that vanish, but may last a whole period before they do."""
    log_rate = float(np.log(DEADBEAT_RATE)) / steps.count
    if not (draft.observability and draft.controllability):
        return log_rate
    between = record_log_rate(steps.unrolled(2 * steps.count + draft.window), draft.window)
    return between if -np.inf < between < log_rate else log_rate


def _forgetting(draft: Certificate, record: ModelRecord) -> tuple[int | None, Mask]:
    """After how many steps a diffuse prior is proved finite, or None; and the transient states."""
    if draft.observability:
        return draft.observability.window, np.zeros(record.A.shape[-1], dtype=bool)
    unseen = unseen_states(record)
    periods = periods_to_vanish(record, unseen[0]) if unseen.any() else None
    if periods and (rest := check_observability(with_sensors_on(record, unseen), None, periods)):
        return max(rest.window, periods * record.steps), unseen[0]
    return None, unseen[0]


def _peak(
    pair: tuple[WhitenedTerms, WhitenedTerms], prior_root: Array, stop: int, ceiling: float
) -> float:
    """The larger of `ceiling` and the covariance from this prior up to step `stop`."""
    singles = (take(steps.windows, np.arange(stop) % steps.count) for steps in pair)
    return max(ceiling, safe_ceiling(*(covariance_roots(each, prior_root) for each in singles)))
