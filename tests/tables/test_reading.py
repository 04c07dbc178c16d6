"""Tables as people save them give the trials of a clean file, or name the unclear cell."""

import csv
import datetime
import io
import re
import warnings
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from botorch_safeslope import SafetyWarning, TooLargeError
from botorch_safeslope.tables import reading, sources
from botorch_safeslope.tables.numbers import parse_number
from botorch_safeslope.tables.reading import read_trials
from botorch_safeslope.tables.writing import write_csv

CLEAN = "kp,ti,mode,iae,peak,note\n3.3,173,fast,1650.5,0,Tür offen\n4.125,120,slow,1432,,\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TRIALS = [
    ({"kp": 3.3, "ti": 173, "mode": "fast", "iae": 1650.5, "peak": 0}, "Tür offen"),
    ({"kp": 4.125, "ti": 120, "mode": "slow", "iae": 1432, "peak": None}, ""),
]
CELLS = [
    ["kp", "ti", "mode", "iae", "peak", "note"],
    [3.3, 173, "fast", 1650.5, 0, "Tür offen"],
    [4.125, 120, "slow", 1432, None, None],
]


def read(table, units=None):
    rows = read_trials(
        table,
        numbers=["kp", "ti", "iae", "peak"],
        texts={"mode": ["fast", "slow"]},
        required=["kp", "ti", "mode"],
        units=units or {"iae": "K s", "ti": "s"},
    )
    return [(row.cells, dict(row.others).get("note", "")) for row in rows]


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.setattr("botorch_safeslope.tables.text.CODE_PAGE", "cp1252")

    def save(text, encoding="utf-8"):
        (tmp_path / "old.csv").write_bytes(text.encode(encoding))
        return tmp_path / "old.csv"

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(*sheets, formats=()):
        book = openpyxl.Workbook()
        for rows in sheets:
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(row)
        for cell, number_format in formats:
            sheet[cell].number_format = number_format
        book.save(tmp_path / "old.xlsx")
        return tmp_path / "old.xlsx"

    return save


SAME = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "thousands": GERMAN.replace("1650", "1.650").replace("1432", "1.432"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "title": '"Oven" trials, kp and ti\nkp,3\n\n' + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n  \n"),
    "case and spaces": CLEAN.replace("kp,ti", " KP , Ti").replace("fast", " Fast "),
    "units": CLEAN.replace("iae", '"IAE\n(K·s)"').replace("ti,", "ti [sec],"),
    "wide brackets": CLEAN.replace("iae", "iae \uff08K s\uff09"),
    "row of units": CLEAN.replace("note\n", "note\n-,s,,K s,K,\n"),
    "row of no units": CLEAN.replace("note\n", "note\n-,-,,-,-,\n"),
    "units in cells": CLEAN.replace("173", "173 s"),
    "extra column": "".join(f"x,{line}\n" for line in CLEAN.splitlines()),
    "closing separator": CLEAN.replace("\n", ",\n").replace("note,", "note"),
    "word for missing": CLEAN.replace("1432,", "1432,n/a"),
    "no last note": CLEAN.replace(",,", ","),
    "numpy": "# " + CLEAN + "# the end\n",
    "joined": CLEAN.replace("offen\n", "offen\nkp,ti,mode,iae,peak,note\n"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_a_variant_gives_the_clean_trials(text, saved):
    assert read(saved(text)) == TRIALS


@pytest.mark.parametrize(
    ("encoding", "note"),
    [
        *[(name, "Tür 门") for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")],
        *[("cp1252", note) for note in ("größer", "à côté très", "20 °C µm €", "señal", "døren")],
    ],
)
def test_encodings(encoding, note, saved):
    trials = read(saved(CLEAN.replace("Tür offen", note), encoding))
    assert trials == [(TRIALS[0][0], note), TRIALS[1]]


@pytest.mark.parametrize(
    ("encoding", "note"),
    [
        ("cp1250", "drzwi były otwarte część"),
        ("cp1250", "dveře otevřené"),
        ("cp1251", "дверь открыта"),
        ("cp1253", "πόρτα ανοιχτή"),
        ("cp932", "ドアが開いていた"),
        ("cp949", "문이 열려 있음"),
    ],
)
def test_the_code_page_of_this_computer(encoding, note, saved, monkeypatch):
    path = saved(CLEAN.replace("Tür offen", note), encoding)
    assert [cells for cells, _ in read(path)] == [cells for cells, _ in TRIALS]
    monkeypatch.setattr("botorch_safeslope.tables.text.CODE_PAGE", encoding)
    assert read(path) == [(TRIALS[0][0], note), TRIALS[1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_accents_in_a_header(encoding, saved):
    path = saved("x,GRÖßE (°C)\n1,2\n", encoding)
    (row,) = read_trials(
        path, numbers=["x", "Größe"], texts={}, required=["x"], units={"Größe": "°C"}
    )
    assert row.cells == {"x": 1, "Größe": 2}


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1250", "ř"), ("cp1251", "нагрев"), ("cp850", "Größe"), ("mac_roman", "Größe")],
)
def test_a_name_in_another_code_page_is_refused_even_if_optional(encoding, name, saved):
    path = saved(f"x,{name}\n1,2\n", encoding)
    with pytest.raises(ValueError, match=f"no '{name}'.*Save it as UTF-8"):
        read_trials(path, numbers=["x", name], texts={}, required=["x"], units={})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1432", '"1,432"'), "row 3, column 'iae'.* 1.432 or 1432"),
        (GERMAN.replace("1432", "1.432"), "row 3, column 'iae'.* 1.432 or 1432"),
        ("kp;ti;mode;iae\n3;173;fast;1.650\n", "row 2, column 'iae'.* 1.65 or 1650"),
        (CLEAN.replace("4.125", "4,125"), "row 3, column 7: the row has 7 cells"),
        ("mode,kp,ti,iae,note\nfast,3,3,173,1650,\n", "row 2, column 6"),
        (CLEAN.replace("1432,,", "1432"), "row 3, column 'peak'.* unclear"),
        ("Title\n\n" + CLEAN.replace("120", ""), "row 5, column 'ti'.* missing"),
        (CLEAN.replace("120", "about 120"), "row 3, column 'ti'.* not a number"),
        (CLEAN.replace("120", "2 min"), "row 3, column 'ti'.* not a number"),
        (CLEAN.replace("1432", "#DIV/0!"), "row 3, column 'iae'"),
        (CLEAN.replace("slow", "slo"), "row 3, column 'mode'.* Did you mean 'slow'"),
        (CLEAN.replace("Tür", '"Tür'), "row 2: a quotation mark"),
        (CLEAN.replace("ti,", "ti (min),"), "row 1, column 'ti'.* 'min'"),
        (CLEAN.replace("note\n", "note\n,ms,,,,\n"), "row 2, column 'ti'.* 'ms'"),
        (CLEAN.replace("note", "IAE (K s)"), "columns 4 and 6"),
        (CLEAN.replace("kp", "k_p"), "no column 'kp'.* 'k_p'"),
        (CLEAN.replace("Tür offen", '"').replace(",,", ',,"'), "row 2: a quotation mark takes in"),
        (
            "kp,ti,mode,cost,x\n8,9,fast,84,7\n" + CLEAN.replace("1650.5", "1"),
            "row 2: it may be a trial",
        ),
        ("kp\tti\tmode\tiae\n3\t9\tfast\t980\n4\t9\tfast\t1.650\n", "row 3.* 1.65 or 1650"),
        (CLEAN.replace(",", " "), "Separate cells by commas"),
        ("1,2,3\n", "No row of the table is a header"),
        ("", "empty"),
        ("PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_what_is_unclear_is_refused_with_its_place(text, message, saved):
    with pytest.raises(ValueError, match=message):
        read(saved(text))


def test_a_milliwatt_is_no_megawatt(saved):
    with pytest.raises(ValueError, match="'MW'"):
        read(saved(CLEAN.replace("peak", "peak (MW)")), {"peak": "mW"})
    with pytest.raises(ValueError, match="'Mohm'"):
        read(saved(CLEAN.replace("peak", "peak (Mohm)")), {"peak": "mohm"})


def test_a_misspelt_output_is_refused(saved):
    with pytest.raises(ValueError, match="no column 'peak'.* 'peaks'"):
        read(saved(CLEAN.replace("peak", "peaks")))


def test_workbooks(workbook):
    shifted = [["Oven"], [], *([None, *row] for row in CELLS)]
    with pytest.warns(SafetyWarning, match="No trial was read from the sheet"):
        assert read(workbook([["Read me"]], shifted)) == TRIALS
    with pytest.raises(ValueError, match="may hold trials too"):
        read(workbook(CELLS, [["gain", *CELLS[0][1:]], CELLS[1]]))
    assert read(workbook([line.split(";") for line in GERMAN.splitlines()])) == TRIALS
    with pytest.raises(ValueError, match="sheets .* all hold trials"):
        read(workbook(CELLS, CELLS))


@pytest.mark.parametrize(
    ("cell", "message"), [(datetime.date(2024, 3, 3), "date"), ("=1+1", "formula"), (True, "True")]
)
def test_a_workbook_cell_that_is_no_number(cell, message, workbook):
    with pytest.raises(ValueError, match=f"row 4, column 'peak'.*{message}"):
        read(workbook([*CELLS, [1, 2, "fast", 3, cell]]))


def test_a_percentage_counts_as_shown_and_only_if_that_is_the_unit(workbook):
    path = workbook([*CELLS, [1, 2, "fast", 3, 0.07]], formats=[("E4", "0%")])
    assert read(path, {"peak": "%"})[2][0]["peak"] == 7
    with pytest.raises(ValueError, match="row 4, column 'peak'.* percentage"):
        read(path)


def test_frames_and_lists():
    frame = pd.DataFrame(CELLS[1:], columns=CELLS[0])
    for table in (frame, frame.convert_dtypes(), frame.set_index("kp"), frame.to_dict("records")):
        assert read(table) == TRIALS
    with pytest.raises(ValueError, match="row 1 .*column 'iae'.* not finite"):
        read(frame.replace(1432, float("inf")))
    with pytest.raises(TypeError, match="list of dicts"):
        read(CELLS)


def test_limits_of_size(saved, tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 5000)
    monkeypatch.setattr(reading, "LIMITS", sources.Limits(megabytes=0.001, rows=5))
    for text, limit in ((CLEAN * 2, "rows"), (CLEAN * 20, "MB")):
        with pytest.raises(TooLargeError, match=limit):
            read(saved(text))
    with pytest.raises(TooLargeError, match="unpacked"):
        read(tmp_path / "big.xlsx")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[(text, 1650.5) for text in ("1650,5", "1,650.5", "1.650,5", "1\u00a0650,5", "1'650.5")],
        *[(text, -0.125) for text in ("-0,125", "\u22120.125", "-1,25E-1", "-.125")],
        ("1.650", 1.65),
        ("1,650e3", 1650),
        ("1,234,567", 1234567),
        ("\uff11\uff12", 12),
    ],
)
def test_typed_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["1,650", "1,2,3", "1 2", "10²", "1_0", "inf", "1e999", "", "."])
def test_typed_numbers_that_are_refused(text):
    with pytest.raises(ValueError, match="may be|number"):
        parse_number(text)


FLOATS = st.floats(allow_nan=False, allow_infinity=False)
NOTES = st.text() | st.text("'=+-@ \t\r\n\",;1a#")


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(st.lists(st.tuples(FLOATS, st.none() | FLOATS, NOTES, st.booleans()), max_size=4))
def test_what_is_written_is_read_back_exactly(tmp_path_factory, trials):
    path = tmp_path_factory.getbasetemp() / "round.csv"
    records = [
        {"-x": x, "mode": "=a", "y": y, "outcome": "failed" if failed else "safe", "note": note}
        for x, y, note, failed in trials
    ]
    write_csv(records, path, columns=["-x", "mode", "y", "outcome", "note"])
    rows = read_trials(path, numbers=["-x", "y"], texts={"mode": ["=a"]}, required=["-x"], units={})
    others = [{"note": ""} | dict(row.others) for row in rows]
    assert trials == [
        (row.cells["-x"], row.cells["y"], rest["note"], rest["outcome"] == "failed")
        for row, rest in zip(rows, others, strict=True)
    ]
    assert all(row.cells["mode"] == "=a" for row in rows)


@pytest.mark.parametrize("text", ["=1+1", "+1", "-A1", "@SUM(A1)", "\t=1", " =1", "1/2", "007"])
def test_text_stays_text_in_a_spreadsheet(text):
    write_csv([{text: -1.5, "note": text}], stream := io.StringIO())
    assert list(csv.reader(stream.getvalue().splitlines())) == [
        [f"'{text}", "note"],
        ["-1.5", f"'{text}"],
    ]


def test_padding_for_a_percent_sign_is_no_percentage(workbook):
    path = workbook([*CELLS, [1, 2, "fast", 3, 5]], formats=[("E4", "0.0_%")])
    assert read(path)[2][0]["peak"] == 5


def test_the_zero_that_stands_for_a_formula_that_was_never_computed_is_refused(workbook, tmp_path):
    with (
        zipfile.ZipFile(workbook([*CELLS, [1, 2, "fast", 3, "=20+A4^2"]])) as saved,
        zipfile.ZipFile(tmp_path / "zero.xlsx", "w") as edited,
    ):
        for name in saved.namelist():
            edited.writestr(name, re.sub(rb"</f><v ?(/|></v)>", b"</f><v>0</v>", saved.read(name)))
    assert (
        openpyxl.load_workbook(tmp_path / "zero.xlsx", data_only=True).worksheets[1]["E4"].value
        == 0
    )
    with pytest.raises(ValueError, match="row 4, column 'peak'.* formula"):
        read(tmp_path / "zero.xlsx")


def test_a_large_sheet_beside_the_trials_is_named_and_not_read(workbook, monkeypatch):
    monkeypatch.setattr(reading, "LIMITS", sources.Limits(rows=250))
    with pytest.warns(SafetyWarning, match="the sheet"):
        assert read(workbook(CELLS, [[row] for row in range(300)])) == TRIALS


def test_endless_blank_lines_are_refused(saved):
    with pytest.raises(TooLargeError, match="empty lines"):
        read(saved("\n" * 2_000_000))


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(st.lists(st.sampled_from(["1,2,", "3,4,a", '5,6,"', ",,7", ",,b", "x,y,z", "x,z,w"])))
@example(["x,y,z", "1,2,", ",,7", "x,y,z", ",,b", "3,4,a"])
def test_every_row_with_a_number_is_read_or_named(tmp_path_factory, lines):
    path = tmp_path_factory.getbasetemp() / "rows.csv"
    path.write_text("\n".join(lines))
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            rows = read_trials(path, numbers=["x", "y"], texts={}, required=["x"], units={})
        except ValueError:
            is_sound = lines[:1] == ["x,y,z"] and not {'5,6,"', "x,z,w"} & set(lines)
            assert not is_sound, "A sound table was refused."
            return
    places = [row.where for row in rows] + [str(warning.message) for warning in caught]
    named = {int(number) for number in re.findall(r"row (\d+)", " ".join(places))}
    holding = {number for number, line in enumerate(lines, 1) if re.search(r"\d", line)}
    assert holding <= named
