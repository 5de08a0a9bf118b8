"""Every verdict is spelt `holds` and `reasons`, and `assert result` fails if it is no."""

import dataclasses
import functools
import importlib
import inspect
import json
import pkgutil
import re

import numpy as np
import pytest

import ltvkf
from ltvkf import Model, continuous, diagnostics, lemmas, lyapunov, mismatch, switching
from ltvkf._core.report import Alias, Judged
from support.manual import DOCS

# The fields in which results state a verdict.
VERDICTS = {"holds", "certified", "passed", "outcome", "status", "bounded", "unstable"}
# Former spellings, which still work.
FORMER_VERDICTS = ("certified", "passed", "converged")
FORMER_REASONS = ("reason", "findings", "notes", "message")
# Booleans that describe a model or a single step, and judge no result.
DESCRIPTIONS = {"periodic", "lost", "rejected", "restarted", "ambiguous"}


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
    types |= dict(inspect.getmembers(cls, lambda each: isinstance(each, Alias)))
    return any(
        name in VERDICTS or (kind in (bool, "bool") and name not in DESCRIPTIONS)
        for name, kind in types.items()
        if name[0] != "_"
    )


@functools.cache
def results(good):
    """Results of every kind, whose verdicts are all yes or all no."""
    return list(_results(good))


def _results(good):
    model, seen = Model(A=0.9, C=1, Q=1, R=1), float(good)
    plant, flow = Model(2, seen, 1, 1), continuous.ContinuousModel(1, seen, 1, 1)
    y = ltvkf.simulate(model, 300, x0=0, P0=1, rng=0).outputs
    run = ltvkf.kalman_filter(model, y if good else 5 + np.cumsum(y**4, axis=0), 0, 1)
    gains = [0.5, 0.5, 0.5 if good else 0.1, 0.5]
    yield ltvkf.certify(plant)
    yield ltvkf.certify_switched([plant])
    yield ltvkf.certify_random_loss(plant, 0.9)
    yield ltvkf.verify(ltvkf.certify(plant))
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
    spec = ltvkf.components.level() + ltvkf.components.noise()
    yield spec.fit(y, max_iterations=most)
    yield ltvkf.fit_each(spec, [y], max_iterations=most)
    yield ltvkf.em(model.replace(R=9), y, 0, 1, estimate=["R"], max_iterations=most)
    outputs = y[:, 0] + np.roll(u, 1)
    yield ltvkf.identify_lpv(outputs, u, np.sin(u[::-1]), 1, tolerance=1e-6 if good else 1e-99)


@pytest.mark.parametrize("good", [True, False])
def test_the_truth_of_a_result_is_its_verdict(good):
    made = results(good)
    assert [each for each in made if bool(each) is not good] == []
    judged = {cls for cls in public_classes() if has_verdict(cls)}
    assert judged - set(map(type, made)) == set()


def test_every_class_with_a_verdict_has_the_mixin_s_truth_value():
    judged = {cls for cls in public_classes() if has_verdict(cls)}
    assert {cls for cls in judged if getattr(cls, "__bool__", None) is not Judged.__bool__} == set()
    assert judged == {cls for cls in public_classes() if issubclass(cls, Judged)}


@pytest.mark.parametrize("good", [True, False])
def test_every_verdict_has_the_one_spelling(good):
    for result in results(good):
        holds, reasons = result.holds, result.reasons
        assert holds is good, result
        assert type(reasons) is tuple, result
        assert reasons or good, result
        assert all(type(reason) is str and reason.strip() for reason in reasons), result
        documented = "".join(inspect.getdoc(cls) or "" for cls in type(result).__mro__[:-2])
        for name in ("holds", "reasons"):
            assert name in documented or inspect.getdoc(getattr(type(result), name)), result


@pytest.mark.parametrize("good", [True, False])
def test_the_former_spellings_agree(good):
    for result in results(good):
        for name in filter(functools.partial(hasattr, result), FORMER_VERDICTS):
            assert np.all(getattr(result, name)) == result.holds, result
        for name in filter(functools.partial(hasattr, result), FORMER_REASONS):
            former = getattr(result, name)
            for text in [former] if isinstance(former, str) else former:
                assert text in " ".join(result.reasons) or text.startswith("Converged"), result


def test_the_manual_and_the_examples_show_only_the_one_spelling():
    names = "|".join((*FORMER_VERDICTS, *FORMER_REASONS, "burn"))
    # An alarm's `message` describes an event, and is no verdict's.
    former = re.compile(rf"(?<!alarm)(?<=[\w)\]])\.({names})\b|`({names})`|\b({names})=")
    root = DOCS.parent
    files = [root / "README.md", *DOCS.rglob("*.md"), *root.glob("examples/*.py")]
    texts = {path: path.read_text("utf-8") for path in files}
    for path in root.glob("examples/*.ipynb"):
        cells = json.loads(path.read_text("utf-8"))["cells"]
        texts[path] = "".join(line for cell in cells for line in cell["source"])
    assert {path: found[0] for path in texts if (found := former.search(texts[path]))} == {}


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
