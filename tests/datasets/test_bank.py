import gzip
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bregmancv import BregmanCVError
from bregmancv.datasets import _files, load_bank, simulate_bank

SIMULATED = simulate_bank(30)
DERIVED = ["jobgrade4", "age", "female", "workexp"]
TABLE = SIMULATED.drop(columns=DERIVED)


def as_text(table=TABLE, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n", **options})


def with_cell(column, value):
    """Change the employee on line 4."""
    table = TABLE.astype(object)
    table.loc[2, column] = value
    return as_text(table)


TEXT = as_text()
DOLLARS = (TABLE.Salary * 1000).round()
SAME_TABLE = {
    "semicolons and decimal commas": as_text(sep=";", decimal=","),
    "quoted decimal commas": as_text(decimal=","),
    "tabs": as_text(sep="\t"),
    "bars": as_text(sep="|"),
    "aligned with spaces": TABLE.to_string(index=False),
    "spaces around cells": TEXT.replace(",", " ,\u00a0"),
    "all quoted": as_text(quoting=1),
    "windows line ends": as_text(lineterminator="\r\n"),
    "old mac line ends": as_text(lineterminator="\r"),
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Employés\n" + TEXT).encode("cp1252"),
    "upper case": TEXT.upper(),
    "lower case": TEXT.lower(),
    "names as words": TEXT.replace("JobGrade", "Job Grade").replace("YrBorn", "yr_born"),
    "title and footnote": f'sep=,\n"Simulated bank; 1995\n\n{TEXT}\nSource: simulated, 1995\n',
    "blank rows": TEXT.replace("\n", "\n\n,,,\n  \n"),
    "repeated header": as_text(TABLE[:10]) + as_text(TABLE[10:]),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "row labels": as_text(index=True),
    "reversed columns": as_text(TABLE.iloc[:, ::-1]),
    "another column": as_text(TABLE.assign(Note="seen, agreed")),
    "a note of two lines": as_text(TABLE.assign(Note="seen\nagreed")),
    "stale derived columns": as_text(SIMULATED.assign(age=0)),
    "four-digit years": as_text(
        TABLE.assign(YrBorn=TABLE.YrBorn + 1900, YrHired=TABLE.YrHired + 1900)
    ),
    "whole numbers with a point": as_text(TABLE.astype({"JobGrade": float, "YrBorn": float})),
    "initials": as_text(TABLE.assign(Gender=TABLE.Gender.str[0], PCJob=TABLE.PCJob == "Yes")),
    **{
        f"salary as {form}": as_text(TABLE.assign(Salary=DOLLARS.map(form.format)))
        for form in ("{:.0f}", "${:,.0f}", "${:,.2f}", "{:.3e}")
    },
}
REFUSED = {
    "no column named YrBorn\\.": as_text(TABLE.drop(columns="YrBorn")),
    "no column named JobGrade, YrHired": "",
    "two columns named Gender": as_text(TABLE.assign(gender="Male")),
    "header but no rows": as_text(TABLE[:0]),
    "Line 4 .* '7' for JobGrade, which must be a grade from 1 to 6": with_cell("JobGrade", 7),
    "Line 4 .* '2.5' for JobGrade": with_cell("JobGrade", 2.5),
    "Line 4 .* '2001' for YrHired": with_cell("YrHired", 2001),
    "Line 4 .* '196' for YrBorn": with_cell("YrBorn", 196),
    "Line 4 .* '-1' for YrsPrior": with_cell("YrsPrior", -1),
    "Line 4 .* '1' for Gender, which must be Female or Male": with_cell("Gender", 1),
    "Line 4 .* 'high' for Salary": with_cell("Salary", "high"),
    "Line 4 .* nothing for YrBorn": with_cell("YrBorn", None),
    "Line 2 .* 10 values, but the header has 9": TEXT.replace(".", ","),
    "Line 32 .* 2 values, but the header has 9": TEXT + "31,2",
    "is a web page": "<!DOCTYPE html>\n<html></html>",
    "is not text": gzip.compress(TEXT.encode(), mtime=0),
    "old \\(xls\\)": b"\xd0\xcf\x11\xe0" + bytes(20),
}


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("BREGMANCV_BANK", raising=False)


@pytest.fixture
def save(tmp_path):
    def write(content, name="simulated.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(404 if self.path == "/absent.csv" else 200)
        self.send_header("Content-Length", str(len(TEXT) + 50 * (self.path == "/cut.csv")))
        self.end_headers()
        self.wfile.write(TEXT.encode())

    def log_message(self, *details):
        pass


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_the_real_table_is_the_papers(real_data):
    assert len(load_bank(real_data("bank.csv"), drop_outliers=False)) == 208
    bank = load_bank(real_data("bank.csv"))
    explained = bank.groupby("JobGrade").Salary.transform("mean").var() / bank.Salary.var()
    assert (len(bank), round(100 * explained, 2)) == (199, 77.29)
    assert bank.dtypes.equals(SIMULATED.dtypes)


def test_derived_columns_and_the_edge_of_the_outliers(save):
    path = save(
        "JobGrade,YrHired,YrBorn,Gender,YrsPrior\n"
        "3,90,34,Male,0\n4,70,35,Female,5\n6,70,40,Male,6\n3,94,70,Male,0\n"
    )
    assert load_bank(path, drop_outliers=False).age.tolist() == [61, 60, 55, 25]
    expected = pd.DataFrame([[1, 60, 1, 30], [0, 25, 0, 1]], columns=DERIVED)
    assert_frame_equal(load_bank(path)[DERIVED], expected)


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_varied_copies_load_alike(save, variant):
    assert_frame_equal(load_bank(save(SAME_TABLE[variant])), SIMULATED, check_exact=True)


@pytest.mark.parametrize("message", REFUSED)
def test_damaged_copies_fail_with_the_cause(save, message):
    with pytest.raises(BregmanCVError, match=message):
        load_bank(save(REFUSED[message]))


def test_a_workbook(save):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("simulated.xlsx") as book:
        pd.DataFrame({"About": ["simulated"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
    assert_frame_equal(load_bank("simulated.xlsx"), SIMULATED, check_exact=True)
    with pytest.raises(BregmanCVError, match="not a readable xlsx"):
        load_bank(save(b"PK\x03\x04 cut short"))


def test_a_workbook_without_openpyxl(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(BregmanCVError, match="pip install openpyxl"):
        load_bank(save(b"PK\x03\x04"))


def test_the_order_of_the_sources(save, monkeypatch):
    with pytest.raises(BregmanCVError, match=r"(?s)salary_gender\.csv.*simulate_bank"):
        load_bank()
    save(as_text(TABLE[:1]), "data/bank.csv")
    assert len(load_bank()) == 1
    monkeypatch.setenv("BREGMANCV_BANK", str(save(as_text(TABLE[:2]), "named.csv")))
    assert len(load_bank()) == 2
    assert len(load_bank(save(as_text(TABLE[:3])))) == 3
    monkeypatch.setenv("BREGMANCV_BANK", "absent.csv")
    with pytest.raises(BregmanCVError, match=r"Cannot read 'absent\.csv'"):
        load_bank()


def test_a_source_of_the_wrong_kind_or_size(save, monkeypatch):
    with pytest.raises(BregmanCVError, match="source is a DataFrame"):
        load_bank(TABLE)
    with pytest.raises(BregmanCVError, match="Cannot read"):
        load_bank(".")
    monkeypatch.setattr(_files, "MAX_BYTES", 2**20)
    with pytest.raises(BregmanCVError, match="over 1 MB"):
        load_bank(save(TEXT * 2000))


def test_a_url(server):
    assert_frame_equal(load_bank(f"{server}/simulated.csv"), SIMULATED)


@pytest.mark.parametrize(("name", "cause"), [("absent.csv", "404"), ("cut.csv", "50 more")])
def test_a_failed_download(server, name, cause):
    with pytest.raises(BregmanCVError, match=f"Cannot download .*{cause}"):
        load_bank(f"{server}/{name}")


@pytest.mark.parametrize("column", ["Employee", "EducLev", "PCJob", "Salary"])
@pytest.mark.parametrize("blank", [None, "NA"])
def test_a_gap_in_a_column_that_no_model_uses_is_a_missing_value(save, column, blank):
    whole = load_bank(save(TEXT), drop_outliers=False)
    found = load_bank(save(with_cell(column, blank)), drop_outliers=False)
    assert found.isna().to_numpy().sum() == 1 and found[column].isna()[2]
    assert (found.fillna(whole) == whole).all().all()
