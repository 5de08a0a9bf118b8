"""The exact proof that goes with the certificate of a constant or periodic model."""

from dataclasses import replace

import numpy as np

from ltvkf._core.linalg.stacks import frozen
from ltvkf._core.model.model import joint_noise
from ltvkf._core.model.views import first_rows
from ltvkf.stability._certificate import Certificate
from ltvkf.stability._record import ModelRecord
from ltvkf.stability._saved import claims_of, format_bound
from ltvkf.stability.families._arguments import MAX_SIZE
from ltvkf.stability.families._family import JointTerms
from ltvkf.stability.families._prove import checked, confirm_rate, prove_ceilings, prove_rate
from ltvkf.stability.families._switched import ModeSequences

# The longest period, and the largest period × states⁴, that are checked. Either takes seconds.
_LONGEST_CHECKED_PERIOD, _LARGEST_CHECKED = 128, 60_000
_NO_RATE_WHEN_EXACT = (
    "The proof for families does cover exact measurements, but it found no rate. There may be "
    "none, as in an ARMA model whose moving average is not invertible."
)


def with_proof(certificate: Certificate, record: ModelRecord) -> Certificate:
    """The certificate with its claims confirmed, or with those that only this route can make."""
    period, n = record.steps, record.A.shape[-1]
    size = max(record.C.shape[-2], record.G.shape[-1])
    if period > _LONGEST_CHECKED_PERIOD or period * n**4 > _LARGEST_CHECKED or size > MAX_SIZE:
        return replace(certificate, unchecked="the model is too large, or its period too long")
    A, C, G, Q, S, R = (first_rows(getattr(record, name), period) for name in "ACGQSR")
    cycle = np.roll(np.eye(period, dtype=bool), 1, axis=1)
    family = ModeSequences(JointTerms(A, C, G, joint_noise(Q, S, R)), cycle).family
    if certificate.holds:
        observable = certificate.observability.holds
        if not (contents := confirm_rate(family, certificate.rate, observable=observable)):
            return replace(certificate, unchecked="no witness was found for so sharp a rate")
        ceiling = max(certificate.ceiling, contents["ceiling"])
        variances = np.maximum(certificate.variances, contents["variances"])
        if np.isfinite(ceiling):
            contents |= {"ceiling": ceiling, "variances": variances.tolist()}
        proof, refusal = checked(contents)
        if not proof:
            return replace(certificate, unchecked=f"rounding spoilt the witness. {refusal}")
        return replace(certificate, ceiling=ceiling, variances=frozen(variances), proof=proof)
    exact = len(record.exact_steps()) > 0
    if not (proof := (exact and prove_rate(family, 1.0).text) or prove_ceilings(family).text):
        return replace(certificate, unchecked="no witness was found")
    claims = claims_of(proof)
    if np.isfinite(prior := claims.pop("largest_prior")):
        claims["priors"] = f"every prior up to {format_bound(prior, 3, lower=True)}"
    if claims["rate"] < 1:
        claims |= {"certified": True, "reasons": (), "rho2": claims["ceiling"]}
    elif exact:
        claims["reasons"] = (*certificate.reasons, _NO_RATE_WHEN_EXACT)
    return replace(certificate, **claims)
