"""Reports lose no text and add no markup, and verdicts have one spelling over any storage."""

import dataclasses
import pickle
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ltvkf._core.report import Alias, Judged, Printed, Reasons, Report, format_rate

WORDS = st.text("ab<>&\"'/=é", min_size=1, max_size=9)
SENTENCES = st.lists(WORDS, max_size=30).map(" ".join)
REPORTS = st.builds(
    Report,
    WORDS,
    st.lists(st.tuples(WORDS, WORDS, WORDS), max_size=3),
    st.lists(st.tuples(WORDS, SENTENCES), max_size=3),
    st.lists(SENTENCES, max_size=2),
)


def texts(report):
    cells = (cell for row in (*report.table, *report.facts) for cell in row)
    return [report.headline, *cells, *report.notes]


@given(REPORTS)
def test_the_text_has_every_word_in_order_in_aligned_lines(report):
    lines = report.text().splitlines()
    assert " ".join(lines).split() == " ".join(texts(report)).split()
    assert max(map(len, lines)) <= 96
    assert len(set(map(len, lines[1 : 1 + len(report.table)]))) <= 1


@given(REPORTS)
def test_in_html_all_text_stays_text(report):
    page = ElementTree.fromstring(report.html())
    assert list(page.itertext()) == [text for text in texts(report) if text]
    assert {each.tag for each in page.iter()} <= {"div", "table", "caption", "tr", "th", "td", "p"}


@dataclasses.dataclass(frozen=True)
class Check(Judged, Printed):
    passed: object
    reason: str

    holds = Alias[bool]("passed")
    reasons = Reasons("reason")

    def _report(self):
        return Report("Checked", notes=self.reasons)


def test_the_one_spelling_reads_the_stored_fields():
    check = pickle.loads(pickle.dumps(Check(False, "No.")))
    assert (bool(check), check.holds, check.reasons) == (False, False, ("No.",))
    assert str(check) == "Checked\nNo."
    assert "<p>No.</p>" in check._repr_html_()
    check = dataclasses.replace(check, passed=True, reason="")
    assert (bool(check), check.holds, check.reasons) == (True, True, ())
    with pytest.raises(AttributeError):
        check.holds = False


def test_a_verdict_on_many_series_needs_them_all():
    assert Check(np.array([True, True]), "")
    assert not Check(np.array([True, False]), "")


@given(st.floats(0, 1, exclude_max=True))
def test_a_printed_rate_keeps_its_distance_from_one(rate):
    assert 1 - float(format_rate(rate)) == pytest.approx(1 - rate, rel=0.01, abs=0)
