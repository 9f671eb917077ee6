"""A saved fit must open in every later release, and one that is wrong inside must not."""

import gzip
import json
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bregmancv as bcv
from bregmancv.results.saving.document import FORMAT, digest
from bregmancv.results.storage import restore_result
from tests.results.samples import make_format1
from tests.results.samples.archives import arrays_of, as_member, members, places, rewrite
from tests.results.samples.make_samples import HERE, OWN, fit_model, simulate, values_of

FURTHER = make_format1.FOLDER
RELEASED = json.loads((FURTHER / "expected.json").read_text())
ALONG_THE_INDEX = ("errors of curves", "errors of slopes", "errors of predictions")


def named(path):
    return f"{path.parent.name}-{path.name}"


def test_every_format_has_samples():
    sampled = {path.parent.name for path in HERE.glob("format*/*.bcv")}
    assert sampled == {f"format{number}" for number in range(1, FORMAT + 1)}, "See docs/saving.md."


@pytest.mark.parametrize("path", sorted(HERE.glob("format*/*.bcv")), ids=named)
def test_a_sample_gives_what_it_gave_when_saved(path):
    fit, with_rows = bcv.load(path, OWN), "rowless" not in path.stem
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found = values_of(fit, with_rows)
    for name, values in expected.items():
        # Estimates are saved. Errors are derived from them, by formulas that may improve.
        places = np.arange(len(values))
        derived = {"measures": places > 2, "params": places >= len(places) / 2, "bandwidths": False}
        rtol = np.where(derived.get(name, places % 2 == 1), 0.03, 1e-6)
        assert np.isclose(found[name], values, rtol=rtol, atol=1e-8).all(), (name, found[name])
    assert not with_rows or fit.fittedvalues.index[0] == "row 0"
    assert "80 used" in str(fit.summary())


@pytest.mark.parametrize("path", sorted(FURTHER.glob("*.[bp]*")), ids=named)
def test_format_1_keeps_its_estimates_and_errors_even_when_saved_again(path, tmp_path):
    if path.suffix == ".bcv":
        fit = bcv.load(path, make_format1.OWN)
    else:
        fit = pickle.loads(gzip.decompress(path.read_bytes()))
    fit.save(tmp_path / "again.bcv")
    released = RELEASED[path.name.split(".")[0]]
    found = make_format1.values_of(
        bcv.load(tmp_path / "again.bcv", make_format1.OWN), released["rows"]
    )
    for name, values in released["values"].items():
        rtol = 0.03 if name.startswith("errors") else 1e-9
        if (path.stem, name) == ("accurate_tail", "errors of slopes"):
            # Where a ridge outweighs the data, a taper now averages its variances, which errs high.
            rtol = 0.05
        if path.stem == "span" and name in ALONG_THE_INDEX:
            # Six points lie in gaps between the last rows, where released errors were too small.
            assert (np.array(found[name][4:10]) > values[4:10]).all()
            found[name], values = (np.delete(each, range(4, 10)) for each in (found[name], values))
        assert_allclose(found[name], values, rtol=rtol, atol=1e-10, err_msg=name)
    assert np.isfinite(fit.curves(band="simultaneous")[["lower", "upper"]]).all(axis=None)


def test_format_1_learns_the_term_of_each_constant():
    found = bcv.load(FURTHER / "vc_constants.bcv")._state.constant_terms
    assert sorted(found) == ["dose", "erf(tail)", "g", "g", "g:dose", "g:dose"]


# Between them these have every record of format 1.
DAMAGED = [
    *(HERE / "format1" / f"{name}.bcv" for name in ("semiparametric", "additive", "accurate")),
    *(HERE / f"format{FORMAT}" / f"{name}.bcv" for name in ("random", "random_rowless")),
]


def is_refused(content, path):
    rewrite(path, content)
    try:
        bcv.load(path)
    except bcv.BregmanCVError as error:
        return "is damaged" in str(error)
    return False


@pytest.mark.parametrize("sample", DAMAGED, ids=named)
def test_any_array_that_is_cut_retyped_or_absent_is_damage(sample, tmp_path):
    content, path = members(sample), tmp_path / "fit.bcv"
    for name, array in arrays_of(content).items():
        wrong = [
            array.astype(np.float32),
            array[None],
            *([array[:-1]] if array.ndim and len(array) else []),
        ]
        for one in wrong:
            assert is_refused({**content, name: as_member(one)}, path), (name, one.shape)
        assert is_refused({key: one for key, one in content.items() if key != name}, path), name


@pytest.mark.parametrize("sample", DAMAGED, ids=named)
def test_any_missing_field_is_damage(sample, tmp_path):
    content, tried = members(sample), set()
    document = json.loads(content["fit.json"])
    for record, key in places(document.get("state") or document["fit"]):
        if isinstance(record, dict) and (kind := (*sorted(record), key)) not in tried:
            tried.add(kind)
            value = record.pop(key)
            assert is_refused({**content, "fit.json": json.dumps(document)}, tmp_path / "a"), kind
            record[key] = value
    assert len(tried) > 80


@pytest.mark.parametrize("sample", DAMAGED[2:4], ids=named)
def test_a_huge_size_is_damage_and_takes_no_memory(sample, tmp_path):
    content = members(sample)
    header = {"arrays/0.npy": as_member(arrays_of(content)["arrays/0.npy"], (10**11,))}
    repeated = {"fit.json": content["fit.json"].replace(b"[80]", b"[100000000000]")}
    tracemalloc.start()
    refused = [is_refused(content | edit, tmp_path / "a") for edit in (header, repeated)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused == [True, True] and peak < 2e7


@pytest.mark.parametrize(
    ("edit", "sealed", "message"),
    [
        (
            lambda d: d.update(format=99, written_by="9.1"),
            False,
            r"newer bregmancv \(9.1\).*Upgrade",
        ),
        (lambda d: d["fit"]["terms"][0].update(novel=1), True, r"newer.*terms\.0\.novel"),
        (lambda d: d.update(format="2"), True, "is damaged"),
        (lambda d: d.update(format=1), True, "is damaged"),
        (lambda d: d["fit"]["rows"].update(missing=1), False, "is damaged.*digest"),
        (lambda d: d["fit"]["data"]["labels"]["meta"]["values"].pop(), True, "damaged.*labels"),
        (lambda d: d.update(fit=None), True, "is damaged"),
    ],
)
def test_a_newer_or_inconsistent_pickle_is_refused(edit, sealed, message):
    fit = fit_model("y ~ s(u)", {"bandwidth": 1}, simulate())
    document, arrays, *code = pickle.dispatch_table[type(fit)](fit)[1]
    edit(document)
    if sealed:
        document["digest"] = digest(document, arrays)
    with pytest.raises(bcv.BregmanCVError, match=message):
        restore_result(document, arrays, *code)


def test_an_earlier_mixed_model_keeps_the_errors_of_its_joint_mode():
    # 6109483 saved this fit of y ~ x + (1|id) to 60 simulated levels of four 0/1 responses.
    fit = bcv.load(HERE / "few_rows_each.bcv")
    assert fit.bse.tolist() == pytest.approx([0.325424, 0.218564], rel=1e-4)
