"""The report's summary and pictures follow from its pages and scenarios."""

import re

from tests.setups import ROOT
from tests.verify.claims import documented_verdicts

REPORT = (ROOT / "docs/reproduction.md").read_text(encoding="utf-8")


def test_the_summary_counts_the_verdicts():
    rows = re.findall(r"\]\((reproduction/\w+\.md)\) \| (\d+) \| (\d+) \| (\d+) \|", REPORT)
    assert len(rows) == 5
    for page, *counts in rows:
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        found = [text.count(f" | {verdict} | `") for verdict in ("Reproduced", "Partly", "Not")]
        assert found == list(map(int, counts)), page


def test_each_checked_claim_has_a_row():
    checks = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/verify/*.py"))
    assert set(re.findall(r"@claim\ndef (\w+)", checks)) == set(documented_verdicts())


def test_each_figure_is_shown():
    figures = {path.stem for path in ROOT.glob("configs/figures/*/*.yaml")}
    assert set(re.findall(r"pictures/([\w-]+)\.png", REPORT)) == figures
