"""A saved fit must open in every later release."""

import json
import re
import zipfile

import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.results.storage import decoding, schema
from tests.results.samples.make_samples import HERE, OWN, stored_fields, values_of

CURRENT = HERE / f"format{schema.FORMAT}"
WHAT_TO_DO = """What a saved fit holds has changed, so users' files may no longer open.
1. Raise FORMAT in bregmancv/results/storage/schema.py.
2. Add to MIGRATIONS there a function that brings the last format up to the new one.
3. Run `python -m tests.results.samples.make_samples`, and commit the new folder beside the old.
If no release has this format yet, run step 3 alone, with --unreleased. See docs/saving.md."""


def test_stored_fields_change_only_with_the_format():
    assert CURRENT.exists(), WHAT_TO_DO
    assert stored_fields() == json.loads((CURRENT / "fields.json").read_text()), WHAT_TO_DO


def test_every_format_has_samples_and_a_way_to_the_next():
    sampled = {path.parent.name for path in HERE.glob("format*/*.bcv")}
    assert sampled == {f"format{number}" for number in range(1, schema.FORMAT + 1)}, WHAT_TO_DO
    assert set(schema.MIGRATIONS) == set(range(1, schema.FORMAT)), WHAT_TO_DO


def test_the_samples_hold_every_kind_of_record():
    found = set()
    for path in CURRENT.glob("*.bcv"):
        with zipfile.ZipFile(path) as archive:
            found.update(
                re.findall(r'"record", "name": "(\w+)"', archive.read("fit.json").decode())
            )
    assert found == set(schema.RECORDS), "Add a model to SAMPLED in make_samples.py."


@pytest.mark.parametrize(
    "path", sorted(HERE.glob("format*/*.bcv")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_a_sample_gives_what_it_gave_when_saved(path):
    fit = bcv.load(path, OWN)
    expected, found = json.loads((path.parent / "expected.json").read_text()), values_of(fit)
    for name, values in expected[path.stem].items():
        assert_allclose(found[name], values, rtol=1e-5, atol=1e-8, err_msg=name)
    assert fit.fittedvalues.index[0] == "row 0"
    assert "80 used" in str(fit.summary())


def test_migrations_run_in_order(monkeypatch):
    def appending(word):
        def step(document, arrays):
            state = document["state"]
            changed = {**state["fields"], "notes": [*state["fields"]["notes"], word]}
            return {**document, "state": {**state, "fields": changed}}, arrays

        return step

    now = schema.FORMAT
    for module in (schema, decoding):
        monkeypatch.setattr(module, "FORMAT", now + 2)
    monkeypatch.setattr(schema, "MIGRATIONS", {now: appending("one"), now + 1: appending("two")})
    assert "  - one\n  - two" in str(bcv.load(CURRENT / "glm.bcv").summary())
