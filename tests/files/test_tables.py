import csv
import gzip
import io
import lzma
import re

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from torchbilevel.files import read_dataset

CLEAN = "größe,y,b\n1.5,10,-3\n2000.25,20,0.004\n0.125,30,5\n"
ROWS = [["größe", "y", "b"], [1.5, 10, -3], [2000.25, 20, 0.004], [0.125, 30, 5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
R_STYLE = '"größe","y","b"\n"1",1.5,10,-3\n"2",2000.25,20,0.004\n"3",0.125,30,5\n'


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def assert_clean(data):
    assert_array_equal(data.features, [[1.5, -3], [2000.25, 0.004], [0.125, 5]])
    assert_array_equal(data.target, [10, 20, 30])
    assert data.feature_names == ("größe", "b")


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "stray spaces": CLEAN.replace(",", " , "),
    "tab after comma": CLEAN.replace(",", ",\t"),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "thousands": GERMAN.replace("2000", "2.000"),
    "title with as many commas as a row": "Survey, first wave\n" + GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Survey, first wave\n\n" + CLEAN,
    "padded title": "Survey 2024;;\n;;\n" + GERMAN,
    "title as wide as the table": "My three words\n" + CLEAN.replace(",", " "),
    "export details": "Rows,3\nTarget,y\n" + CLEAN,
    "groups above names": "in,out,in\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n \n,,\n"),
    "spare delimiters": CLEAN.replace("\n", ",\n"),
    "letter case": CLEAN.replace("y", "Y"),
    "typographic minus": CLEAN.replace("-", "−"),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "R": R_STYLE,
    "R with spare delimiters": R_STYLE.replace("\n", ",\n"),
    "R write.table": R_STYLE.replace(",", " "),
    "R write.csv": '"",' + R_STYLE,
    "pandas": ",größe,y,b\n0,1.5,10,-3\n1,2000.25,20,0.004\n2,0.125,30,5\n",
    "pandas twice": "Unnamed: 0," + R_STYLE,
    "workbook": workbook(data=ROWS),
    "workbook with margins": workbook(data=[["Survey"], [], *([None, *row] for row in ROWS)]),
    "workbook with a cover": workbook(cover=[["Read me"]], data=ROWS),
    "workbook of text cells": workbook(data=[line.split(";") for line in GERMAN.splitlines()]),
}


@pytest.mark.parametrize("form", SAME)
def test_a_table_as_people_save_it_gives_the_clean_result(save, form):
    assert_clean(read_dataset(save(SAME[form]), "y"))


@pytest.mark.parametrize(
    ("content", "row", "column", "words"),
    [
        ("a,y\n1,2\n,4\n", 3, "a", "empty"),
        ("a,y\n1,2\n\n3,\n", 4, "y", "empty"),
        ("a,y\nNA,NA\n3,4\n", 2, "a", "'NA'"),
        ("a,y\n1,2\ninf,4\n", 3, "a", "finite"),
        ("a,y\n1,2\n1_0,4\n", 3, "a", "'1_0'"),
        ("city,a,y\nOslo,1,2\nRome,3,4\n", 2, "city", "problem.ignore=[city]"),
        ("a,y\n1,yes\n2,no\n", 2, "y", "problem.positive"),
        ("a,y\nkg,m\n1,2\n", 2, "a", "'kg'"),
        ("a,b,y\n1,2,3\n4,5", 3, 3, "cut short"),
        ("a,y\n1,2\n3,4\n5,6,7\n", 4, 3, "3 cells"),
        ('a,y\n1,2\n3,"4', 3, None, "quote"),
        ("a,a,y\n1,2,3\n", 1, "a", "same name"),
        ("a,,y\n1,2,3\n", 1, 2, "no name"),
        ("a,y\n1.5,2,3\n2.5,4,5\n", 1, 1, "no name"),
        ("a,yy\n1,2\n", 1, None, "closest is 'yy'"),
        ("a,y\n", 1, None, "no rows"),
        ("a\ty\n1,234\t2\n", 2, None, "problem.decimal"),
        ("a;y\n1,5;2\n2.5;3\n", 3, "a", "decimal mark"),
        (",a,y\nr1,1,2\nr2,3,4\nTotal,4,6\n", 4, 1, "summary"),
        ('"y","a","b"\n"1",5,6,\n"2",7,8,\n', 2, 4, "R's row number"),
        (workbook(data=[["a", "y"], [1, 2], [3]]), 3, "y", "empty"),
        (workbook(data=[["a", "y"], [1, 2], ["=1+1", 4]]), 3, "a", "empty"),
        (workbook(one=ROWS, two=ROWS), None, None, "problem.sheet"),
    ],
    ids=lambda value: "workbook" if isinstance(value, bytes) else None,
)
def test_what_is_missing_or_ambiguous_is_refused_with_its_place(refusal, content, row, column, words):
    error = refusal(read_dataset, content, "y")
    assert (error.row, error.column) == (row, column)
    assert words in str(error)


def test_the_message_holds_place_cause_and_remedy(refusal):
    error = refusal(read_dataset, "a,y\n,2\n3,4\n", "y")
    assert str(error).endswith(
        ", row 2, column 'a': the cell is empty. Correct the file, "
        "or leave such rows out with the option missing (in the command, problem.missing=drop)."
    )


def test_the_target_is_never_guessed(refusal):
    assert "problem.target" in str(refusal(read_dataset, CLEAN))


@pytest.mark.parametrize(
    ("content", "target", "options"),
    [
        ("id,größe,y,b\np,1.5,10,-3\nq,2000.25,20,0.004\nr,0.125,30,5\n", "y", {"ignore": "ID"}),
        ("größe,y,b,\n1.5,10,-3,\n2000.25,20,0.004,late\n0.125,30,5,\n", "y", {"ignore": [4]}),
        (CLEAN, 2, {}),
        (CLEAN, -2, {}),
        ("1,2,3\n" + CLEAN, "y", {"header": 2}),
        (CLEAN.replace(",", ":"), "y", {"delimiter": ":"}),
        (GERMAN.replace(";", " "), "y", {"decimal": "comma"}),
        (CLEAN.encode("cp850"), "y", {"encoding": "cp850"}),
        (workbook(one=[["y"], [1]], two=ROWS), "y", {"sheet": "TWO"}),
        (workbook(one=[["y"], [1]], two=ROWS), "y", {"sheet": 2}),
    ],
    ids=range(10),
)
def test_options_settle_it(save, content, target, options):
    assert_clean(read_dataset(save(content), target, **options))


@pytest.mark.parametrize(
    "options", [{"ignore": "c"}, {"header": "x"}, {"header": 9}, {"delimiter": "ab"}, {"decimal": 1}, {"encoding": "x"}]
)
def test_a_bad_option_is_named(refusal, options):
    assert f"problem.{next(iter(options))}=" in str(refusal(read_dataset, CLEAN, "y", **options))


@pytest.mark.parametrize(("decimal", "value"), [("point", 1234), ("comma", 1.234)])
def test_the_decimal_option_says_what_a_comma_means(save, decimal, value):
    assert read_dataset(save("a\ty\n1,234\t2\n"), "y", decimal=decimal).features[0, 0] == value


def test_a_later_cell_shows_what_an_earlier_comma_means(save):
    assert_array_equal(read_dataset(save("a\ty\n1,234\t2\n0,5\t3\n"), "y").features, [[1.234], [0.5]])


def test_any_legacy_code_page_gives_the_numbers(save):
    assert_array_equal(read_dataset(save("温度、℃,y\n1.5,2\n".encode("cp932")), "y").features, [[1.5]])


def test_names_may_be_numbers_or_absent(save):
    assert read_dataset(save("y,900,902\n1,2,3\n"), "y").feature_names == ("900", "902")
    data = read_dataset(save("1,2,3\n4,5,6\n"), -1)
    assert (data.feature_names, data.target.tolist()) == (("x1", "x2"), [3, 6])


@pytest.mark.parametrize(
    ("form", "words"),
    [("title", "Survey"), ("R", "row names"), ("cp1252", "cp1252"), ("workbook with a cover", "data")],
)
def test_nothing_is_left_out_or_assumed_silently(save, caplog, form, words):
    read_dataset(save(CLEAN), "y")
    assert not caplog.messages
    read_dataset(save(SAME[form]), "y")
    assert words in caplog.messages[0].partition(": ")[2]


def test_classes_become_signs(save, refusal):
    text = "a,y\n1,M\n2,B\n3,m\n"
    assert_array_equal(read_dataset(save(text), "y", positive="M").target, [1, -1, 1])
    assert "'M', 'B'" in str(refusal(read_dataset, text, "y", positive="X"))
    assert refusal(read_dataset, text + "4,NA\n", "y", positive="M").row == 5


def test_a_validation_table_is_aligned_by_name(save, refusal, caplog):
    training = read_dataset(save(CLEAN), 2)
    data = read_dataset(save("B,remark,größe,Y\n1,fine,2,3\n"), 2, like=training, ignore="id")
    assert (data.features.tolist(), data.target.tolist(), data.feature_names) == ([[2, 1]], [3], ("größe", "b"))
    assert "'remark'" in caplog.text
    assert "no column 'größe'" in str(refusal(read_dataset, "b,y\n1,2\n", like=training))


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 4)), elements=st.floats(-1e300, 1e300)),
    st.sampled_from(",;\t| "),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-16"]),
)
def test_any_written_table_comes_back_exactly(save, values, delimiter, quoting, encoding):
    stream = io.StringIO()
    names = [f"c{j}" for j in range(values.shape[1])]
    csv.writer(stream, delimiter=delimiter, quoting=quoting).writerows([names, *values.tolist()])
    data = read_dataset(save(stream.getvalue().encode(encoding)), "c0")
    assert_array_equal(np.column_stack([data.target, data.features]), values)


def test_a_nist_file_is_checked_against_its_count(save, refusal):
    text = "NIST/ITL StRD\nData: 1 Response\n   2 Observations\nB0 1.5 2\nData:  y  x\n  1  2\n  3  .4E1\n"
    data = read_dataset(save(text))
    assert (data.features.tolist(), data.target.tolist(), data.feature_names) == ([[2], [4]], [1, 3], ("x",))
    assert "declares 2" in str(refusal(read_dataset, text.removesuffix("  3  .4E1\n")))


def test_longley_gives_the_certified_coefficients(data_folder):
    path = data_folder / "data/tables/Longley.dat"
    certified = [float(value) for value in re.findall(r"^ +B\d +(\S+)", path.read_text(), re.MULTILINE)]
    data = read_dataset(path)
    slopes = np.linalg.lstsq(data.features - data.features.mean(0), data.target - data.target.mean(), rcond=None)[0]
    assert_allclose([data.target.mean() - data.features.mean(0) @ slopes, *slopes], certified, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "target", "skip", "width"), [("gasoline", "octane", 1, 401), ("riboflavin", "y", 0, 4088)]
)
def test_real_tables_match_numpy(data_folder, name, target, skip, width):
    path = data_folder / f"data/tables/{name}.csv"
    expected = np.loadtxt(path, delimiter=",", skiprows=1, quotechar='"')[:, skip:]
    data = read_dataset(path, target)
    assert len(data.feature_names) == width
    assert_array_equal(np.column_stack([data.target, data.features]), expected)
