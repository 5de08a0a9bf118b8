"""`assert result` fails on every result whose verdict is no."""

import dataclasses
import importlib
import inspect
import pkgutil

import numpy as np
import pytest

import ltvkf
from ltvkf import Model, continuous, diagnostics, lemmas, lyapunov, mismatch, switching

# The fields in which results state a verdict.
VERDICTS = {"holds", "certified", "passed", "outcome", "status", "bounded", "unstable"}
# Booleans that describe a model or a single step, and judge no result.
DESCRIPTIONS = {"periodic", "lost", "restarted", "ambiguous"}


def public_classes():
    names = [each.name for each in pkgutil.iter_modules(ltvkf.__path__) if each.name[0] != "_"]
    modules = [ltvkf, *(importlib.import_module(f"ltvkf.{name}") for name in names)]
    exported = (getattr(module, name) for module in modules for name in module.__all__)
    return {each for each in exported if inspect.isclass(each)}


def has_verdict(cls):
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    types = {field.name: field.type for field in fields}
    for name, member in inspect.getmembers(cls, lambda each: isinstance(each, property)):
        types[name] = member.fget.__annotations__.get("return")
    return any(
        name in VERDICTS or (kind in (bool, "bool") and name not in DESCRIPTIONS)
        for name, kind in types.items()
        if name[0] != "_"
    )


def results(good):
    """Results of every kind, whose verdicts are all yes or all no."""
    model, seen = Model(A=0.9, C=1, Q=1, R=1), float(good)
    plant, flow = Model(2, seen, 1, 1), continuous.ContinuousModel(1, seen, 1, 1)
    y = ltvkf.simulate(model, 300, x0=0, P0=1, rng=0).outputs
    run = ltvkf.kalman_filter(model, y if good else 5 + np.cumsum(y**4, axis=0), 0, 1)
    gains = [0.5, 0.5, 0.5 if good else 0.1, 0.5]
    yield ltvkf.certify(plant)
    yield ltvkf.certify_switched([plant])
    yield ltvkf.observability(plant)
    yield ltvkf.covariance_bounds(plant, 2)
    yield ltvkf.boundedness(model.replace(R=seen))
    yield continuous.observability_gramians(flow, 1.0)
    yield continuous.check_assumptions(flow, 1.0)
    yield mismatch.bounds(model, dA=0.01 if good else 0.2, budget=20)
    yield switching.check_assumption([[0.8, -0.6], [0.6, 0.8]], [[1, 0], [0.3, 1]], 2 + good)
    yield lyapunov.audit(Model(A=1, C=1, Q=0.5, R=1), gain=gains, cov=1)
    yield lemmas.loewner(1, 2 * seen)
    yield lemmas.inversion_reverses_order(2, 4 if good else 1)
    for test in ("nis", "bias", "whiteness", "normality", "summary"):
        yield getattr(diagnostics, test)(run, level=0.999)
    most, u = 1000 if good else 1, np.random.default_rng(1).normal(size=len(y))
    yield ltvkf.fit(lambda p: model.replace(R=p[0]), [9], y, 0, 1, max_iterations=most)
    yield ltvkf.em(model.replace(R=9), y, 0, 1, estimate=["R"], max_iterations=most)
    outputs = y[:, 0] + np.roll(u, 1)
    yield ltvkf.identify_lpv(outputs, u, np.sin(u[::-1]), 1, tolerance=1e-6 if good else 1e-99)


@pytest.mark.parametrize("good", [True, False])
def test_the_truth_of_a_result_is_its_verdict(good):
    made = list(results(good))
    assert [each for each in made if bool(each) is not good] == []
    judged = {cls for cls in public_classes() if has_verdict(cls)}
    assert judged - set(map(type, made)) == set()


def test_one_assumption_of_kelly_and_anderson_is_enough():
    check = continuous.check_assumptions(continuous.ContinuousModel(0, 1, 0, 1), 1, P0=1)
    assert check
    assert not check.assumption_2


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("q", [1e-20, 1.0])
def test_a_half_life_longer_than_the_record_is_in_the_headline(q, constant):
    A = np.eye(2) if constant else np.tile(np.eye(2), (400, 1, 1))
    certificate = ltvkf.certify(Model(A, [[1, 0], [1, 1]], [1, q], 1), steps=400)
    assert certificate
    assert (certificate.half_life > 400) == (q < 1)
    caption = certificate._repr_html_().split("</caption>")[0]
    for text in (str(certificate).splitlines()[0], caption, repr(certificate)):
        assert ("longer than the record" in text) == (q < 1)
