"""A model's data files, read as people save them."""

import copy
import datetime
import json

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import shared

import opioidsim as osim
from opioidsim.core.data.inline import inline_files
from opioidsim.core.model.name_resolution import Origins

TOWNS = {"town": {"city": 900, "Old Mill": 100}}
MIXING = {"city": {"city": 0.9, "Old Mill": 0.1}, "Old Mill": {"Old Mill": 1.0}}


def inlined(folder, section, text, entry, **tables):
    """Write a data file, and return what takes the place of an entry that names it."""
    if text is not None:
        (folder / "data.csv").write_text(text, encoding="utf-8")
    name = "x" if section == "parameters" else "town"
    tables |= {section: {name: {"file": "data.csv"} | entry}}
    before = copy.deepcopy(tables)
    result = inline_files(tables, folder, Origins("model.toml"))[section][name]
    assert tables == before
    assert json.loads(json.dumps(result, allow_nan=False)) == result
    return result


def test_tables_without_a_file_are_returned_as_they_are(tmp_path):
    tables = {
        "groups": {"kind": {"file": 0.5, "rank": 0.5}},
        "mixing": {"kind": {"file": {"file": 1}}},
        "parameters": 3,
    }
    assert inline_files(tables, tmp_path, Origins("model")) is tables


@pytest.mark.parametrize(
    ("text", "entry", "times"),
    [
        ("year,rate\n2019,1.5\n2020,2", {}, ["2019", "2020"]),
        ("Year,Rate\n2100,2\n2099,1.5", {"column": "rate"}, ["2099", "2100"]),
        ("Rates\n\nJahr;Rate\n2019;1,5\n2020;2\nSource: us", {"column": "Rate"}, ["2019", "2020"]),
        ("t,rate\n0,1.5\n0.5,2", {}, [0, 0.5]),
        ("year,monthly_rate\n2019,1.5\n2020,2", {}, ["2019", "2020"]),
        ("year,rate\n0,150%\n1,200%", {}, [0, 1]),
        ("time (years),rate\n0,1.5\n1,2", {}, [0, 1]),
        ("step,rate\n0,1.5\n3,2", {"time": "step"}, [0, 3]),
        ("year,month,rate\n2019,12,1.5\n2020,Jan,2", {}, ["2019-12-01", "2020-01-01"]),
        ("quarter,rate\n2019 Q4,1.5\n2020 Q1,2", {}, ["2019-10-01", "2020-01-01"]),
        ("date,rate\n6/30/2020,1.5\n3/31/2021,2", {}, ["2020-06-30", "2021-03-31"]),
        ("date,rate\n1/2/2020,1.5\n1/3/2020,2", {"day_first": True}, ["2020-02-01", "2020-03-01"]),
        ("week ending,rate\n2020-01-11,1.5\n2020-01-18,2", {}, ["2020-01-05", "2020-01-12"]),
        ("time,rate\n2020-01-01 00:00,1.5\n2020-01-01 06:00,2", {}, ["2020-01-01", "2020-01-01T06:00:00"]),
        ("state,2019,2020\nOhio,1.5,2\nUtah,3,4", {"where": {"state": "ohio"}}, ["2019", "2020"]),
        (
            "state,rate_2019,n_2019,state.1,rate_2020,n_2020\nOhio,1.5,7,Utah,4,7\nUtah,3,7,Ohio,2,7",
            {"column": "rate", "where": {"state": "Ohio"}},
            ["2019", "2020"],
        ),
        ("state,year,rate\nOhio,2019,1.5\nOhio*,2020,2", {"where": {"state": "Ohio"}}, ["2019", "2020"]),
        ("fips,year,rate\n01,2019,1.5\n02,2019,n/a\n01,2020,2", {"where": {"fips": 1}}, ["2019", "2020"]),
    ],
)
def test_a_table_over_time(tmp_path, text, entry, times):
    assert inlined(tmp_path, "parameters", text, entry) == {"times": times, "values": [1.5, 2]}


def test_one_row_or_one_period_is_a_number(tmp_path):
    text = "town,2019,2020\ncity,1,2\nOld Mill,3,4"
    assert inlined(tmp_path, "parameters", text, {"column": 2020, "where": {"town": "city"}}) == {"value": 2}
    by_town = inlined(tmp_path, "parameters", text, {"column": "2019", "by": "town"}, groups=TOWNS)
    assert by_town == {"by": "town", "value": {"city": 1, "Old Mill": 3}}


def test_a_table_for_each_crossed_group(tmp_path):
    rows = [
        f"{year},{town},{age},{k + 10 * (age == 'old') + 100 * (town == 'CITY')}"
        for k, year in enumerate([2019, 2020])
        for town in ("old_mill", "CITY")
        for age in ("young", "old")
    ]
    text = "\n".join(["year,Town,Age group,rate", *rows, "2019,elsewhere,old,Suppressed"])
    groups = TOWNS | {"age": ["young", "old"]}
    value = inlined(tmp_path, "parameters", text, {"by": ["age", "town"]}, groups=groups)["value"]
    assert {name: table["values"] for name, table in value.items()} == {
        "young,city": [100, 101],
        "young,Old Mill": [0, 1],
        "old,city": [110, 111],
        "old,Old Mill": [10, 11],
    }


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Rates")
    for row in [["Date", "Rate"], [datetime.date(2020, 1, 1), 1.234], [datetime.date(2020, 1, 9), 2]]:
        sheet.append(row)
    book.save(tmp_path / "data.xlsx")
    table = inlined(tmp_path, "parameters", None, {"file": tmp_path / "data.xlsx"})
    assert table == {"times": ["2020-01-01", "2020-01-09"], "values": [1.234, 2]}


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=20), st.sampled_from(",\t|"), st.booleans())
def test_any_numbers_come_back_exactly(tmp_path_factory, values, delimiter, backwards):
    rows = [f"{k}{delimiter}{value!r}" for k, value in enumerate(values)]
    text = "\n".join([f"t{delimiter}rate", *(rows[::-1] if backwards else rows)])
    table = inlined(tmp_path_factory.getbasetemp(), "parameters", text, {})
    assert table == {"times": list(range(len(values))), "values": values}


def test_ten_thousand_days(tmp_path):
    days = [str(datetime.date(1995, 1, 1) + datetime.timedelta(k)) for k in range(10_000)]
    text = "date,rate\n" + "\n".join(f"{day},{k}" for k, day in enumerate(days))
    assert inlined(tmp_path, "parameters", text, {}) == {"times": days, "values": list(range(10_000))}


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        (None, {}, "cannot be read .* Check the path"),
        ("year,rate\n2019,1\n2020,2", {"column": "rates"}, "has no column 'rates'. Did you mean 'rate'"),
        ("year,a,b\n2019,1,2\n2020,2,3", {}, "say which column holds the numbers"),
        ("year,rate\n2019,1\n2021,2\n2020,3", {}, "line 4: the time 2020 comes after 2021. .* sort"),
        ("year,rate\n2019,1\n2019,2", {}, "line 2 and line 3 both give the time 2019. Remove one"),
        ("state,year,rate\nOhio,2019,1\nUtah,2019,2", {}, 'as in where = { state = "Ohio" }'),
        (
            "state,year,rate\nOhio,2019,1",
            {"where": {"state": "Ohoi"}},
            "no row has state = 'Ohoi'. Did you mean 'Ohio'",
        ),
        ("year,rate\n2019,1\n2020,Suppressed", {}, "line 3, column 'rate': 'Suppressed' is a gap"),
        ("year,rate\n2019,1\n2020,\n2021,3", {}, "line 3, column 'rate': '' is a gap"),
        ("year,rate\n2019,1\n,2\n2021,3", {}, "line 3, column 'year'"),
        ("t,rate\n0,1\n1,2\nlater,3", {}, "line 4, column 't': 'later' is not a number"),
        ("step,rate\n0,1\n1,2", {"column": "rate"}, 'name their column with time = "..."'),
        ("month,rate\n1,1\n2,2", {}, "counts months, and the model's time_unit is 'year'"),
        ("year,rate\n2019.00,1\n2019.10,2", {}, "years with decimals"),
        ("year,rate\n2019.5,1\n2020.25,2", {}, "years with decimals"),
        ("date,rate\n1/2/2020,1\n1/3/2020,2", {}, "day_first = true or day_first = false"),
        ("year;x\n2019;1.234\n2020;2.345", {}, 'decimal = "." or decimal = ","'),
        ("year,rate\n2019,1%\n2020,2%", {"scale": 0.01}, "Remove scale = 0.01"),
        ("month,period,n\n2019-01,12 month-ending,5\n2019-02,12 month-ending,6", {}, "rolling totals"),
        ("town,rate\ncity,1\nOld Mil,2", {"by": "town"}, "no row for the group 'Old Mill'. Did you mean 'Old Mil'"),
        ("town,rate\ncity,1", {"by": "towns"}, "x.by: unknown kind of group 'towns'"),
        ("t,rate\n0,1", {"colum": "rate"}, "unknown key 'colum'. Did you mean 'column'"),
        ("t,rate\n0,1", {"value": 1}, "cannot go with file"),
        ("t,rate\n0,1", {"where": "Ohio"}, "x.where: should be a table"),
    ],
)
def test_a_bad_parameter_is_refused(tmp_path, text, entry, message):
    with pytest.raises(osim.ModelError, match=message):
        inlined(tmp_path, "parameters", text, entry, groups=TOWNS)


def test_numbers_that_look_like_years_are_not_taken_for_a_header(tmp_path):
    text = "town,population,homes\nmill,2000,1950\ncity,9000,4000"
    assert inlined(tmp_path, "groups", text, {"column": "population"}) == {"mill": 2000, "city": 9000}


def test_only_a_group_that_is_kept_needs_a_size(tmp_path):
    text = "state,town,size\nOhio,a,1\nUtah,b,\nUtah,c,2\nOhio,d,3"
    assert inlined(tmp_path, "groups", text, {"where": {"state": "Ohio"}}) == {"a": 1, "d": 3}
    with pytest.raises(osim.ModelError, match="line 3, column 'town': 'b' has no size"):
        inlined(tmp_path, "groups", text, {"where": {"state": "Utah"}})


def test_groups(tmp_path):
    text = 'Name,Population,Area\n"Suffolk County, MA","797,939",58\nDukes,17325,103\nTotal,815264,161'
    groups = inlined(tmp_path, "groups", text, {"column": "population"})
    assert list(groups.items()) == [("Suffolk County MA", 797_939), ("Dukes", 17_325)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("town,size\na,1\nb,\nc,3", "line 3, column 'town': 'b' has no size"),
        ("town,size\na,1\nc,3\nb,", "line 4, column 'town': 'b' has no size"),
        ("town,size\na,1\nb,-3", "line 3, .* below 0"),
        ("town,year,size\na,2019,1\na,2020,3", "both give the group 'a'. .* where = { year = \"2019\" }"),
    ],
)
def test_bad_groups_are_refused(tmp_path, text, message):
    with pytest.raises(osim.ModelError, match=message):
        inlined(tmp_path, "groups", text, {})


@pytest.mark.parametrize(
    "text",
    [
        "0.9,0.1\n0,1",
        "9.0e-01 1.0e-01\n0.0e+00 1.0e+00",
        "Old Mill,city\n1,0\n0.1,0.9",
        "Old Mill,1,0\ncity,0.1,0.9",
        ",city,Old Mill\nOld Mill,0,1\ncity,0.9,0.1",
        "city,Old Mill\nOld Mill,0,1\ncity,0.9,0.1",
        "Contacts\n\nfrom/to;old mill;CITY;Total\ncity;0,1;0,9;1\nold mill;1;0;1\nSource: a survey; 2020",
        "from,to,share\ncity,Old Mill,10%\ncity,city,90%\nOld Mill,Old Mill,100%",
    ],
)
def test_mixing(tmp_path, text):
    assert inlined(tmp_path, "mixing", text, {}, groups=TOWNS) == MIXING


def test_mixing_of_groups_that_are_named_by_numbers(tmp_path):
    matrix = inlined(tmp_path, "mixing", ",2,1\n1,0.1,0.9\n2,1,0", {}, groups={"town": ["1", "2"]})
    assert matrix == {"1": {"1": 0.9, "2": 0.1}, "2": {"2": 1}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.9,0.1\n0,1\n0,1", "has 3 rows of numbers, and there are 2 groups"),
        ("0.9,0.1,0\n0,1,0", "line 1 has 3 shares"),
        (",city,Mill\ncity,1,0\nMill,0,1", "line 1: unknown group 'Mill'"),
        (",city,Old Mill\ncity,1,0", "no row for the group 'Old Mill'"),
        (",city,Old Mill\ncity,1,0\ncity,1,0", "line 3, .* a second time"),
        (",city,Old Mill\ncity,1,0\nOld Mill,,1", "line 3, column 'city': '' is not a number"),
        (",city,Old Mill\ncity,1,0\nOld Mill,0.2,0.9", "line 3: .* add up to 1.1"),
    ],
)
def test_bad_mixing_is_refused(tmp_path, text, message):
    with pytest.raises(osim.ModelError, match=message):
        inlined(tmp_path, "mixing", text, {}, groups=TOWNS)


def test_files_as_the_cdc_gives_them(tmp_path):
    def read(section, name, **entry):
        return inlined(tmp_path, section, None, {"file": shared("userfiles") / name} | entry)

    ohio = read("parameters", "cdc_dispensing_state_2006-2017.csv", column="rate", where={"state": "Ohio"})
    assert ohio["times"] == [str(year) for year in range(2006, 2018)]
    assert (ohio["values"][0], ohio["values"][-1]) == (87.7, 63.5)
    months = read("parameters", "wonder_US_month_T40.2_2010-2016.txt", column="deaths")
    assert (len(months["times"]), months["times"][1], sum(months["values"][:12])) == (84, "2010-02-01", 10_943)
    counties = read("groups", "wonder_MA_county_year_1999-2017.txt", column="population", where={"year": 1999})
    assert (len(counties), counties["Barnstable County MA"]) == (14, 218_960)
