"""Every test of the innovations at once, with one verdict and its reasons in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ltvkf._core.inputs.names import label_of
from ltvkf._core.linalg.stacks import Array
from ltvkf._core.report import Alias, Judged, Printed, Report
from ltvkf._core.run.innovations import plain
from ltvkf._core.run.results import FilterResult
from ltvkf.diagnostics._consistency import (
    Consistency,
    FittedSeries,
    check_result,
    name_series,
    nis_of,
    read_level,
    read_sample,
)
from ltvkf.diagnostics._residuals import (
    Normality,
    ResidualTest,
    Whiteness,
    bias_of,
    heteroscedasticity_of,
    normality_of,
    whiteness_of,
    with_names,
)

_MOST_REASONS_PRINTED = 12
# A statistic from this size on is printed with an exponent.
_LONG_NUMBER = 1e6


@dataclass(frozen=True, eq=False)
class Summary(Judged, Printed):
    """The tests of a filter's innovations. Print it for a table.

    Attributes
    ----------
    holds : bool, or (N,) for many series
        Whether there was something to test and no test fails.
    reasons : tuple of str
        What each failed test means.
    nis, bias, whiteness, normality, heteroscedasticity
        What the functions of these names return.
    rejected : int, or (N,) for many series
        How many steps a gate rejected.
    level : float
        The tests share 1 − level equally, so that running many does not fail a right model.
    """

    nis: Consistency
    bias: ResidualTest
    whiteness: Whiteness
    normality: Normality
    heteroscedasticity: ResidualTest
    rejected: Any
    level: float

    @property
    def holds(self) -> Any:
        """Whether there was something to test and no test fails; one for each series."""
        return plain(~np.isnan(self.nis.pvalue) & ~(self._adjusted() < 1 - self.level).any(axis=-1))

    passed = Alias[Any]("holds")

    @property
    def reasons(self) -> tuple[str, ...]:
        """What each failed test means, and which series had nothing to test."""
        untested = np.argwhere(np.isnan(self.nis.pvalue)).tolist()
        return (*self.findings, *(f"{name_series(at)}Nothing was tested." for at in untested))

    @property
    def findings(self) -> tuple[str, ...]:
        """The `reasons` that come from a failed test."""
        return tuple(self._findings())

    def __repr__(self) -> str:
        if np.ndim(self.rejected):
            return f"Summary({self.holds.sum()} of {len(self.rejected)} series pass)"
        return f"Summary(holds={self.holds}, reasons={len(self.reasons)})"

    def _report(self) -> Report:
        if many := np.ndim(self.rejected):
            headline = f"{self.holds.sum()} of {len(self.rejected)} series fit the model"
        elif self.nis.degrees.any():
            headline = f"The innovations {'fit' if self.holds else 'do not fit'} the model"
        else:
            headline = "Nothing was tested"
        headline += f" at level {self.level:g}"
        if np.any(self.rejected):
            headline += f"; rejected by the gate: {np.sum(self.rejected)} of the steps"
        reasons = self.reasons if many else self.findings
        notes = [f"- {reason}" for reason in reasons[:_MOST_REASONS_PRINTED]]
        if len(reasons) > len(notes):
            notes.append(f"- and {len(reasons) - len(notes)} more, in .reasons")
        return Report(headline, table=() if many else self._table(), notes=notes)

    @property
    def _per_output(self) -> tuple[ResidualTest, ...]:
        return self.bias, self.whiteness, self.normality, self.heteroscedasticity

    def _adjusted(self) -> Array:
        """Bonferroni's p-values: of NIS, of joint whiteness, then of each test of each output."""
        joint = self.whiteness.joint_pvalue * (1.0 if self.bias.count.shape[-1] > 1 else np.nan)
        whole = np.stack([self.nis.pvalue, joint], axis=-1)
        pvalues = np.concatenate([whole, *(test.pvalue for test in self._per_output)], axis=-1)
        adjusted: Array = pvalues * (~np.isnan(pvalues)).sum(axis=-1, keepdims=True)
        return adjusted

    def _findings(self) -> Iterator[str]:
        m = self.bias.count.shape[-1]
        for *series, column in np.argwhere(self._adjusted() < 1 - self.level).tolist():
            where = name_series(series)
            if column == 0:
                yield where + _size_finding(float(np.asarray(self.nis.ratio)[*series]))
            elif column == 1:
                yield where + "The outputs' past innovations predict their next: check A, C and Q."
            else:
                test, output = divmod(column - 2, m)
                name = label_of(self.bias._names, output)
                yield f"{where}Output {name} {self._output_finding(test, (*series, output))}"

    def _output_finding(self, test: int, at: tuple[int, ...]) -> str:
        side = "above" if self.bias.statistic[at] > 0 else "below"
        return (
            f"is {side} its prediction on average: check the offsets and inputs.",
            "has innovations that are correlated in time: check A, and Q against R.",
            f"is not Gaussian (skewness {self.normality.skewness[at]:.2f}, kurtosis "
            f"{self.normality.kurtosis[at]:.2f}): look for outliers.",
            f"has {self.heteroscedasticity.statistic[at]:.3g} times the variance in its last "
            "third that it has in its first: Q or R changes in time.",
        )[test]

    def _table(self) -> list[tuple[str, ...]]:
        lags = len(self.whiteness.limit)
        rows = [("NIS per degree", "all", self.nis.ratio, self.nis.pvalue)]
        if len(self.bias.count) > 1:
            joint = self.whiteness.joint_statistic, self.whiteness.joint_pvalue
            rows.append((f"Ljung-Box Q({lags})", "all", *joint))
        for i, count in enumerate(self.bias.count):
            output = self.bias._names[i] if self.bias._names else str(i)
            names = (
                "bias",
                f"Ljung-Box Q({lags})",
                "normality N",
                f"variance H({round(count / 3)})",
            )
            for name, test in zip(names, self._per_output, strict=True):
                rows.append((name, output, test.statistic[i], test.pvalue[i]))
            rows.append(("skewness", output, self.normality.skewness[i], None))
            rows.append(("kurtosis", output, self.normality.kurtosis[i], None))
        table: list[tuple[str, ...]] = [("test", "output", "statistic", "p-value")]
        for name, output, value, pvalue in rows:
            number = format(value, ".2f" if abs(value) < _LONG_NUMBER else ".2e")
            chance = "" if pvalue is None or np.isnan(pvalue) else f"{pvalue:.3g}"
            table.append((name, output, "too few" if np.isnan(value) else number, chance))
        return table


def _size_finding(ratio: float) -> str:
    cause = "small" if ratio > 1 else "large"
    return (
        f"The innovations have {ratio:.3g} times their predicted variance: Q or R is too {cause}."
    )


def summary(
    result: FilterResult | FittedSeries,
    *,
    lags: int | None = None,
    fitted: int = 0,
    level: float = 0.95,
    skip: int = 0,
) -> Summary:
    """Run `nis`, `bias`, `whiteness`, `normality` and `heteroscedasticity`, and say what fails.

    The arguments are those of `whiteness`.

    Examples
    --------
    >>> from ltvkf import Model, kalman_filter, simulate
    >>> model = Model(A=0.9, C=1, Q=1, R=1)
    >>> y = simulate(model, 500, x0=0, P0=1, rng=0).outputs
    >>> summary(kalman_filter(model, y, 0, 1))
    Summary(holds=True, reasons=0)
    >>> summary(kalman_filter(model.replace(Q=4, R=4), y, 0, 4)).reasons[0][-20:]
    'Q or R is too large.'
    """
    result = check_result(result)
    sample, level = read_sample(result, skip), read_level(level)
    return Summary(
        nis=nis_of(sample, level),
        bias=with_names(bias_of(sample.values, level), result),
        whiteness=with_names(whiteness_of(sample.values, lags, fitted, level), result),
        normality=with_names(normality_of(sample.values, level), result),
        heteroscedasticity=with_names(heteroscedasticity_of(sample.values, level), result),
        rejected=plain(result.rejected[..., skip:].sum(axis=-1)),
        level=level,
    )
