"""The docs' examples run, their links hold, and they name every key, option and command."""

import re

import pytest
import typer

import ofdmsim
from ofdmsim.cli import app
from ofdmsim.methods.registry import DETECTORS, ESTIMATORS
from ofdmsim.scenario.schema import json_schema
from tests.manual import pages_in, programs_in, run_program
from tests.setups import ROOT

PAGES, PROGRAMS = pages_in(ROOT), programs_in(ROOT)


@pytest.mark.parametrize("page", PROGRAMS)
def test_the_examples_run(cli, page):
    run_program(cli, PROGRAMS[page])


@pytest.mark.parametrize("page", PAGES)
def test_links_and_named_checks_exist(page):
    for target in re.findall(r"\]\(([^)#\s]+)[)#]", PAGES[page]):
        assert ((ROOT / page).parent / target).exists(), target
    checks = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/verify/*.py"))
    for name in re.findall(r"`(test_\w+)`", PAGES[page]):
        assert f"def {name}(" in checks


def test_every_key_and_option_is_documented():
    schema = json_schema()
    sections = [schema, *schema["$defs"].values()]
    methods = [*ESTIMATORS.built_in().values(), *DETECTORS.built_in().values()]
    keys = {key for section in sections for key in section["properties"]}
    keys |= {key for method in methods for key in method.model_fields}
    keys |= {*ESTIMATORS.built_in(), *DETECTORS.built_in()}
    manual = "".join(PAGES.values())
    assert not [key for key in keys if not re.search(rf"[`.{{ ]{key}[`.:]", manual)]


def test_the_public_api_is_listed():
    assert not [n for n in ofdmsim.__all__ if not re.search(rf"`{n}[`(]", PAGES["docs/results.md"])]


def test_every_command_is_listed_with_its_flags():
    for name, found in typer.main.get_command(app).commands.items():
        (row,) = re.findall(rf"^\| `{name}\b.*", PAGES["docs/scenarios.md"], re.M)
        flags = [p.opts for p in found.params if p.param_type_name == "option"]
        assert not [f for f in flags if not {*f} & {*re.findall(r"--?[a-z-]+", row)}], name
