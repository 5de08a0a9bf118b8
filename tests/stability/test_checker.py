"""The exact checker accepts what was proved, and refuses what is false, changed or damaged."""

import ast
import functools
import json
import subprocess
import sys
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ltvkf
from ltvkf import LPVModel, Model, checker
from support.exact import fractions, is_definite

SAMPLE = Path(__file__).with_name("certificate_1.json")
TRACKER = Model([[1, 1], [0, 1]], [1, 0], 0.1, 1, G=[0.5, 1])
TURNING = LPVModel([[0, 1.1], [-1.1, 0]], [[[0, 1]], [[1, -1]]], 1, 1)
MAKERS = {
    "dropouts": lambda: ltvkf.certify_dropouts(TRACKER, 2),
    "window": lambda: ltvkf.certify_dropouts(TRACKER, at_least=(3, 4)),
    "switched": lambda: ltvkf.certify_switched(
        [Model(0.9, 0, 1, 1), Model(2, 1, 1, 1)], [[1, 1], [1, 0]]
    ),
    "lpv": lambda: ltvkf.certify_lpv(LPVModel(1.5, [-0.3, 1], 1, 1), [(0.5, 2)]),
    "rates": lambda: ltvkf.certify_lpv(TURNING, [(-0.4, 1.3)], rates=[0.1], budget=0.1),
    "periodic": lambda: ltvkf.certify(Model(1.2, [[[1]], [[0]], [[0]]], 1, 1, periodic=True)),
    "bias": lambda: ltvkf.certify(Model(np.diag([0.5, 1]), [1, 1], np.diag([1.0, 0]), 1)),
    "random": lambda: ltvkf.certify_random_loss(Model(1.25, 1, 1, 2.5), 0.6),
}
seeds = st.integers(0, 2**32 - 1)


@functools.cache
def proof(kind):
    return SAMPLE.read_text() if kind == "sampling" else MAKERS[kind]().proof


def refusal_after(kind, path, change, *, seal=True):
    """The verdict on an edited file. With a new checksum, only the mathematics can refuse it."""
    place = contents = json.loads(proof(kind))
    for key in path[:-1]:
        place = place[key]
    place[path[-1]] = change(place[path[-1]]) if callable(change) else change
    if seal:
        contents["sha256"] = checker.digest(contents)
    return checker.refusal(json.dumps(contents).encode())


def times(factor):
    return lambda value: (factor * np.array(value)).tolist()


@pytest.mark.parametrize("kind", [*MAKERS, "sampling"])
def test_false_claims_are_refused(kind):
    claims = json.loads(proof(kind))
    assert refusal_after(kind, ["start"], lambda start: start + 5) is None
    assert "changed" in refusal_after(kind, ["start"], lambda start: start + 5, seal=False)
    assert "start" in refusal_after(kind, ["start"], lambda start: start // 2)
    assert "variance 0" in refusal_after(kind, ["variances", 0], times(0.99))
    if claims["ceiling"]:
        assert "ceiling" in refusal_after(kind, ["ceiling"], times(0.99))
    if claims["rate"] < 1:
        assert "rate" in refusal_after(kind, ["rate"], lambda rate: rate**1.3)
        assert "overshoot" in refusal_after(kind, ["overshoot"], times(0.9))
    else:
        assert refusal_after(kind, ["rate"], 0.999)
    if claims["largest_prior"]:
        assert "prior" in refusal_after(kind, ["largest_prior"], None)
        assert "prior" in refusal_after(kind, ["largest_prior"], times(10))


@pytest.mark.parametrize(
    ("kind", "path", "change"),
    [
        ("dropouts", ["model", "Q"], times(1.2)),
        ("dropouts", ["model", "Q"], times(-1)),
        ("dropouts", ["model", "A"], times(1.05)),
        ("dropouts", ["model"], lambda model: model | {"max_lost": 3, "at_least": [1, 4]}),
        ("window", ["model", "at_least"], [2, 3]),
        ("switched", ["model", "successors", 1], [0, 1]),
        ("lpv", ["model", "box", 0, 0], 0.45),
        ("lpv", ["model", "box", 0, 0], -1.0),
        ("lpv", ["model", "powers", 1, 0], 2),
        ("rates", ["model", "rates", 0], [-1.5, 1.5]),
        ("rates", ["model", "rates"], None),
        ("rates", ["witness", "cuts", 0], lambda cuts: cuts[::-1]),
        ("sampling", ["model", "box", 0, 1], 0.6),
        ("sampling", ["model", "box", 0, 0], 0.1),
        ("random", ["model", "arrival"], 0.58),
        ("dropouts", ["witness", "edges"], lambda edges: edges[:-1]),
        ("dropouts", ["witness", "information"], lambda chain: chain[-1:]),
        ("dropouts", ["witness", "excess"], 1),
        ("dropouts", ["witness", "slack"], 1),
        *[("dropouts", ["witness", name], times(-1)) for name in ("X", "Y", "V", "U", "K")],
        *[("dropouts", ["witness", name], times(0.5)) for name in ("X", "Y", "g")],
        *[("dropouts", ["witness", name], times(2)) for name in ("Y", "r", "eta", "reference")],
        *[("dropouts", ["witness", name], 0) for name in ("a", "c", "tau")],
    ],
)
def test_a_changed_model_or_witness_is_refused_by_the_mathematics(kind, path, change):
    reason = refusal_after(kind, path, change)
    assert reason
    assert "damaged" not in reason


@given(st.data())
def test_any_damage_is_a_refusal_and_no_error(data):
    path, place = [], json.loads(proof("sampling"))
    while isinstance(place, dict | list) and place and (not path or data.draw(st.integers(0, 5))):
        path.append(
            data.draw(
                st.sampled_from(list(place if isinstance(place, dict) else range(len(place))))
            )
        )
        place = place[path[-1]]
    junk = data.draw(st.sampled_from(["x", {"a": 1}, [[[]]], float("nan"), True, -(10**400)]))
    assert refusal_after("sampling", path, junk, seal=path != ["sha256"]).startswith("Refused")


def test_files(tmp_path):
    path, certificate = tmp_path / "proof.json", MAKERS["dropouts"]()
    certificate.save(path)
    text = path.read_text()
    assert [json.loads(text)[key] for key in ("rate", "ceiling")] == [
        certificate.rate,
        certificate.ceiling,
    ]
    for same in (text.replace("\n", "\r\n").encode("utf-8-sig"), text.encode("utf-16")):
        path.write_bytes(same)
        assert ltvkf.verify(path)
    for data, words in [
        (text[:-40].encode(), "damaged"),
        (b"\xff\x00\x01", "damaged"),
        (b"[" * 100_000, "damaged"),
        (b"[]", "not a certificate"),
        (b'{"format": 2}', "format is 2"),
        (text.encode() + b" " * checker.MOST_BYTES, "larger"),
    ]:
        path.write_bytes(data)
        assert words in ltvkf.verify(str(path)).reasons[0]
    with pytest.raises(ltvkf.InputError, match="path or a certificate"):
        ltvkf.verify(3)


def test_a_file_states_nothing_that_is_not_checked():
    text = proof("sampling")
    for key, before in (("ceiling", '"format"'), ("kind", '"kind"')):
        doubled = text.replace(before, f'"{key}": 0.001, {before}', 1)
        assert "twice" in checker.refusal(doubled.encode())
    assert "'floor'" in refusal_after("sampling", ["floor"], 100.0)
    assert "ceilings alone" in refusal_after("bias", ["rate"], 0.999)
    assert checker.number(2**53 + 1) == 2**53


def test_changed_fields_are_not_verified():
    assert not ltvkf.verify(replace(MAKERS["random"](), arrival=0.1))
    assert not ltvkf.verify(replace(MAKERS["periodic"](), ceiling=np.nan))


def test_long_pasts_and_long_integers_count_as_work(monkeypatch):
    model = json.loads(proof("dropouts"))["model"] | {"at_least": [500, 1000]}
    monkeypatch.setattr(checker._work, "left", 10**6, raising=False)
    family = checker.read_family(model, [], *[checker.diagonal([1, 1])] * 2)
    with pytest.raises(checker.RefusalError, match="more work"):
        list(map(family.moves, [*family.pasts] * 200))
    checker._work.left = 10**6
    F = np.array([[9, 1e-300], [1e-300, 9]])
    plant = checker.Terms(
        *(checker.matrix(M.tolist()) for M in (F, np.eye(1, 2), np.eye(2), np.eye(3)))
    )
    with pytest.raises(checker.RefusalError, match="more work"):
        checker.sampled(plant, Fraction(2), Fraction(2))


def test_work_is_limited(monkeypatch):
    monkeypatch.setattr(checker, "MOST_WORK", 10_000)
    assert "more work" in ltvkf.verify(SAMPLE).reasons[0]


def test_it_runs_alone_on_the_standard_library(tmp_path):
    source = Path(checker.__file__).read_text("utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert (
                getattr(node, "module", node.names[0].name).split(".")[0] in sys.stdlib_module_names
            )
    for path, status in [(SAMPLE, 0), (checker.__file__, 1), (tmp_path / "missing", 1)]:
        done = subprocess.run(
            [sys.executable, "-S", checker.__file__, path], capture_output=True, check=False
        )
        assert (done.returncode, done.stderr) == (status, b"")


@given(seeds)
def test_definiteness_at_the_edge(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    root = rng.integers(-9, 9, (n, rng.integers(1, n + 2))).astype(object)
    root *= np.array([10 ** int(k) for k in rng.integers(0, 30, n)], dtype=object)[:, None]
    M = root @ root.T
    assert checker.is_semidefinite(M.tolist())
    for each in (M, M + np.diag(rng.integers(-1, 2, n)).astype(object)):
        assert checker.is_definite(each.tolist()) <= is_definite(each * Fraction(1))
    assert checker.is_definite((M + np.diag(np.diagonal(M) // 10**20 + 1)).tolist())
    M[0, 0] = -1
    assert not checker.is_semidefinite(M.tolist())


@settings(max_examples=20)
@given(seeds)
def test_a_dip_between_any_samples_is_seen(seed):
    a, b = fractions(np.random.default_rng(seed).uniform(-1, 1, 2))
    p, q = (checker.diagonal([1], k) - checker.diagonal([x]) for k, x in (((1,), a), ((0, 1), b)))
    bowl, box = p @ p + q @ q @ q @ q + q @ q, [(Fraction(-1), Fraction(1))] * 2
    for lift in (1, -1):
        assert checker.is_positive(bowl + checker.diagonal([Fraction(lift, 10**8)]), box) is (
            lift > 0
        )


@settings(max_examples=8)
@given(seeds)
def test_the_taylor_remainder_is_enclosed(seed):
    rng = np.random.default_rng(seed)
    F, t = rng.normal(size=(2, 2)) * rng.choice([0.1, 3]), Fraction(rng.choice([0, 0.3, 1]))
    plant = checker.Terms(
        *(checker.matrix(M.tolist()) for M in (F, np.eye(1, 2), np.eye(2), np.eye(3)))
    )
    terms = checker.sampled(plant, Fraction(1), Fraction(2))
    with mpmath.workdps(60):
        both = mpmath.expm(
            mpmath.matrix(np.block([[-F, np.eye(2)], [0 * F, F.T]]).tolist())
            * (1 + mpmath.mpf(float(t)))
        )
        A, distance = both[2:, 2:].T, 0
        for ours, true in ((terms.A, A), (terms.noise(), A * both[:2, 2:])):
            for i, j in np.ndindex(2, 2):
                value = sum(M[i][j] * t ** sum(k) for k, M in ours.terms.items()) / ours.denominator
                distance += abs(mpmath.mpf(value.numerator) / value.denominator - true[i, j])
    assert distance <= float(terms.error) < 1e-10
