"""A file is read as people save it, or refused with the cause."""

import sys
import zipfile

import openpyxl
import pandas as pd
import pytest

from botorch_stable import StabilitySpec, StableCampaign
from botorch_stable.campaign import spreadsheets
from tests.campaign.campaigns import filled, new

pytestmark = pytest.mark.quick

CLEAN = "run,air,nozzle,powder,failed,who\n1,170.5,süd,1052.5,False,a b\n2,200.25,fan,47.125,,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",").replace("False", "FALSCH")
TEXTS = ["=1+1", "+x", "-", "@a", " =b", "\t=c", "'=d", "''e", "007", "12", "True", "NA", "#N/A"]
TEXTS += ['a,"b"\nc;d', "x\x01y\r_x0041_", "漢字"]


def told(contents, folder, name="sheet.csv", nozzles=("süd", "fan")):
    inputs = {"air": (160, 220), "nozzle": [*nozzles]}
    campaign = StableCampaign(inputs, StabilitySpec(1, {"air": 1}), maximize="powder")
    if contents is not None:
        (folder / name).write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    campaign.tell(folder / name)
    return campaign.table


@pytest.mark.parametrize(
    "contents",
    [
        GERMAN,
        GERMAN.replace("1052,5", "1.052,5"),
        GERMAN.replace("1052,5", "1\N{NARROW NO-BREAK SPACE}052,5"),
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "\t").encode("utf-16"),
        GERMAN.encode("cp1252"),
        GERMAN.encode("mac_roman"),
        CLEAN.encode("utf-16-le"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ", "),
        CLEAN.replace("1052.5", '"1,052.5"'),
        CLEAN.replace("170.5", '"170,5"').replace("47.125", "47.1250"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n,,,,,\r\n"),
        CLEAN.replace("5,,\n", "5\n"),
        CLEAN.replace("\n", ",,\n"),
        "Dryer; run 2, air side\n\n" + CLEAN,
        CLEAN + CLEAN,
    ],
)
def test_the_same_sheet_as_people_save_it(contents, tmp_path):
    table = told(contents, tmp_path)
    pd.testing.assert_frame_equal(table, told(CLEAN, tmp_path))
    assert table[["air", "powder"]].to_numpy().tolist() == [[170.5, 1052.5], [200.25, 47.125]]


def test_a_code_page_is_found_by_the_campaigns_own_words(tmp_path):
    table = told(CLEAN.replace("süd", "юг").encode("cp1251"), tmp_path, nozzles=["юг", "fan"])
    assert table["nozzle"].tolist() == ["юг", "fan"]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (GERMAN.replace("1052,5", "1.052"), "'1.052' in row 2, column 'powder'.* 1.052 or 1052"),
        (CLEAN.replace("1052.5", '"1,052"'), "'1,052' in row 2, column 'powder'"),
        (CLEAN.replace("170.5", "170,5"), "Row 2 has 7 cells, but the header has 6"),
        (CLEAN.replace("47.125", "47,125"), "Row 3 has 7 cells"),
        (CLEAN.replace("a b", '"a b'), "quotation mark"),
        (
            "Title\n\n" + CLEAN.replace("47.125", "lost"),
            r"'lost' in row 5 \(run 2\), column 'powder'",
        ),
        (CLEAN + "Mean,185,,,,\n", "'Mean' in row 4, column 'run'"),
        (CLEAN.replace("who", "air"), "Two columns are headed 'air'"),
        ("a,b\n1,2\n", "no header with any of"),
        ("", "no header"),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_cause(contents, message, tmp_path):
    with pytest.raises(ValueError, match=f"{message}.*Nothing was recorded"):
        told(contents, tmp_path)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None, *row])
    book.save(folder / "sheet.xlsx")


ROWS = [
    ["Dryer"],
    [],
    ["run", "air", "nozzle", "powder", "failed", "who"],
    [1, 170.5, "süd", "1052,5", False, "a b"],
    [2, 200.25, "fan", 47.125],
]


def test_a_workbook_is_read_from_the_sheet_that_has_the_headers(tmp_path):
    workbook(tmp_path, about=[["air", "is in kelvin"]], runs=ROWS)
    pd.testing.assert_frame_equal(told(None, tmp_path, "sheet.xlsx"), told(CLEAN, tmp_path))


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"monday": ROWS, "tuesday": ROWS}, r"\['monday', 'tuesday'\] each have"),
        ({"runs": ROWS, "late": [["run", "air", "powder"], [3, 180, 1]]}, "each have"),
        ({"runs": [*ROWS, [3, 180, "fan", "#DIV/0!"]]}, "'#DIV/0!' in row 6"),
        ({"runs": [*ROWS, [3, 180, "fan", "=D5*2"]]}, "formula in row 6.*no value"),
        ({}, "no header"),
    ],
)
def test_an_ambiguous_workbook_is_refused(sheets, message, tmp_path):
    workbook(tmp_path, **sheets)
    with pytest.raises(ValueError, match=message):
        told(None, tmp_path, "sheet.xlsx")


def test_a_file_of_another_kind_or_too_large_is_refused(tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"must end in \.csv or \.xlsx"):
        told(CLEAN, tmp_path, "sheet.ods")
    with pytest.raises(ValueError, match="no XLSX workbook"):
        told(CLEAN, tmp_path, "sheet.xlsx")
    monkeypatch.setattr(spreadsheets, "MOST_BYTES", 1000)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        told(CLEAN * 20, tmp_path)
    with zipfile.ZipFile(tmp_path / "sheet.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 5000)
    with pytest.raises(ValueError, match="holds 5,000 bytes"):
        told(None, tmp_path, "sheet.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"botorch_stable\[excel\]"):
        new().save_table(tmp_path / "plan.xlsx")


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_what_is_written_stays_text_and_reads_back_the_same(suffix, tmp_path):
    def start():
        inputs = {"=x": (0, 1), "lot": ["2.1", "2.10", "None", "-", "=A1"]}
        return StableCampaign(inputs, StabilitySpec(1, {"=x": 0.1}), maximize="+y", seed=0)

    campaign, other, path = start(), start(), tmp_path / f"runs{suffix}"
    plan = campaign.ask(len(TEXTS))
    campaign.tell(plan.assign(**{"+y": -plan["=x"] / 3e5, "@note": TEXTS, "count": 7, "ok": True}))
    campaign.save_table(path)
    other.tell(path)
    first, second = (each.table.drop(columns="purpose") for each in (campaign, other))
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    if suffix == ".xlsx":
        kinds = {cell.data_type for row in openpyxl.load_workbook(path).active for cell in row}
        assert kinds == {"s", "n", "b"}
    else:
        cells = pd.read_csv(path, header=None, dtype=str).drop(columns=3).stack()
        assert not cells.str.match(r"\s*[=+\-@]").any()


def test_a_sheet_with_results_that_were_never_told_is_not_overwritten(tmp_path):
    campaign, path = new(), tmp_path / "plan.csv"
    campaign.save_table(path, plan := campaign.ask(3))
    filled(plan).to_csv(path, index=False)
    with pytest.warns(match="had 3 rows that differ"):
        campaign.save_table(path)
    (copy,) = {*tmp_path.iterdir()} - {path}
    campaign.tell(copy)
    campaign.save_table(copy)
    assert {*campaign.table["status"]} == {"complete"} and len([*tmp_path.iterdir()]) == 2


def test_nor_is_one_that_it_wrote_itself_or_a_workbook_with_more_in_it(tmp_path):
    campaign = new()
    campaign.save_table(tmp_path / "plan.csv", filled(campaign.ask(3)))
    with pytest.warns(match="rows that differ"):
        campaign.save_table(tmp_path / "plan.csv")
    campaign.save_table(path := tmp_path / "plan.xlsx")
    (book := openpyxl.load_workbook(path)).create_sheet("raw")
    book.save(path)
    with pytest.warns(match="other worksheets"):
        campaign.save_table(path)
