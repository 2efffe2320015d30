"""Files that could be misread without a word: each is read rightly, or is refused or warned of by name."""

import warnings

import pandas as pd
import pytest
from support import shared

import opioidsim as osim
from opioidsim.analysis.fitting.series import read_series
from opioidsim.core.data.inline import inline_files
from opioidsim.core.errors import DataError, OpioidsimWarning
from opioidsim.core.model.name_resolution import Origins

pytestmark = pytest.mark.filterwarnings("error")

MERGED = "state,year,rate\nOhio,2015,1\n,2016,2\nUtah,2015,4\n,2016,5"
OHIO = {"where": {"state": "Ohio"}}


@pytest.fixture
def read(tmp_path):
    """Give a function that saves a file, and returns what takes the place of an entry that names it."""

    def read(text, entry=None, section="parameters", **tables):
        (tmp_path / "data.csv").write_text(text, encoding="utf-8")
        tables |= {section: {"town": {"file": "data.csv"} | (entry or {})}}
        return inline_files(tables, tmp_path, Origins("model.toml"))[section]["town"]

    return read


@pytest.mark.parametrize(
    ("text", "entry"),
    [
        (MERGED, OHIO),
        ("state,year,rate\nOhio,Total,3\n,2015,1\n,2016,2\nTotal,2015,9\n,2016,9", OHIO),
        ("year,state,rate\n2015,Utah,4\n,Ohio,1\n2016,Utah,5\n,Ohio,2", OHIO),
        ("state,sex,2015,2016\nOhio,F,7,7\n,M,1,2\nUtah,F,7,7\n,M,7,7", {"where": {"state": "Ohio", "sex": "M"}}),
        (
            "state,sex,year,rate\nUtah,M,2015,7\n,,2016,7\nOhio,F,2015,7\n,,2016,7\n,M,2015,1\n,,2016,2",
            {"where": {"state": "Ohio", "sex": "M"}},
        ),
        (
            "level,state,year,rate\nus,,2015,7\nstate,Ohio,2015,1\nstate,Ohio,2016,2",
            {"where": {"state": "Ohio", "level": "state"}},
        ),
        ("year,rate,flag\n2014,7,old\n2015,1,\n2016,2,", {"where": {"flag": ""}}),
        ("city,year,rate\nSt. Louis,2015,1\nST LOUIS†,2016,2", {"where": {"city": "st louis"}}),
        ('county,year,rate\n"Lee County, AL",2015,1\n"Lee County, AL",2016,2', {"where": {"county": "Lee County"}}),
        ("age,year,rate\n<25,2015,7\n25+,2015,1\n25+,2016,2\n<25,2016,7", {"where": {"age": "25 +"}}),
        ("year,rate\n2015,100%*\n2016,200%", {}),
    ],
)
def test_the_rows_that_are_meant(read, text, entry):
    assert read(text, entry) == {"times": ["2015", "2016"], "values": [1, 2]}


def test_merged_cells_by_group(read):
    value = read(MERGED, {"by": "state"}, groups={"state": ["Ohio", "Utah"]})["value"]
    assert (value["Ohio"]["values"], value["Utah"]["values"]) == ([1, 2], [4, 5])


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Year,Month,Day,Rate\n2015,3,2,1\n2015,3,28,2", ["2015-03-02", "2015-03-28"]),
        ("Month,Day,Rate\n2015-03,28th,1\n2016-02,29th,2", ["2015-03-28", "2016-02-29"]),
        ("Year,Day of year,Rate\n2015,32,1\n2016,366,2", ["2015-02-01", "2016-12-31"]),
        ("Date,Day,Rate\n2015-03-02,0,1\n2015-03-28,26,2", ["2015-03-02", "2015-03-28"]),
        ("Year,Month,Rate\n2015,3,1\n,4,2", ["2015-03-01", "2015-04-01"]),
        ("Year,Rate\n0,1\n15,2", [0, 15]),
    ],
)
def test_times(read, text, times):
    assert read(text, origin=2015) == {"times": times, "values": [1, 2]}


def test_what_is_in_doubt_can_be_settled(read):
    assert read("Year,Rate\n15,1\n16,2", {"time": "year"}, origin=2015)["times"] == [15, 16]
    assert read("Year;Rate\n2015;1.200\n2016;980", {"decimal": ","})["values"] == [1200, 980]
    assert read("Year,Rate\n2015,1.125\n2016,2")["values"] == [1.125, 2]
    assert read("Year,Rate\n2015,0\n2016,12%")["values"] == [0, 0.12]


@pytest.mark.parametrize(
    ("text", "entry", "message"),
    [
        ("state,year,rate\n,2015,1\nOhio,2016,2\n,2017,3", OHIO, "line 2, column 'state': '' is blank"),
        ("state,year,rate\nOhio,2015,1\nOhio,2016,2\n,2017,3", {"by": "state"}, "line 4, column 'state': '' is blank"),
        ("rate,year\n1,2015\n,2016", {}, "line 3, column 'rate': '' is a gap"),
        ("state,rate\nWest Virginia,1\nOhio,2", {"where": {"state": "Virginia"}}, "Did you mean 'West Virginia'"),
        ("origin,rate\nNon-Hispanic,1\nAll,2", {"where": {"origin": "Hispanic"}}, "Did you mean 'Non-Hispanic'"),
        ('state,rate\n"Washington, DC",1\nOhio,2', {"where": {"state": "Washington"}}, "Did you mean 'Washington, DC'"),
        ('county,rate\n"Lee, AL",1\n"Lee, FL",2', {"where": {"county": "Lee"}}, "fits several: Lee, AL; Lee, FL"),
        ("year,month,day,rate\n2015,2,1,1\n2015,2,30,2", {}, "line 3, column 'day': '30' is not a day from 1 to 28"),
        ("year,day,rate\n2015,1,1\n2016,9,2", {}, "a day without a month"),
        ("date,hour,rate\n2015-01-01,6,1\n2015-01-02,9,2", {"column": "rate"}, "a time of day, apart from its date"),
        ("year,month,rate\n15,3,1\n16,4,2", {}, "'year' and 'month' do not make a date"),
        ("Year;Rate\n2015;1.200\n2016;1.350", {}, "line 2, .* may be thousands"),
        ("Year,Rate\n2015,1.200\n2016,980", {}, "line 2, .* may be thousands"),
        ("Year;Rate\n2015;1,200\n2016;980", {}, "line 2, .* may be thousands"),
        ("year,rate\n2015,12%\n2016,13", {}, "line 3, column 'rate': '13' has no % sign"),
        ("year,rate\n15,1\n16,2", {}, "line 2, column 'year': '15' may be a year without its century"),
        ("year,rate\n2015-16,1\n2016-17,2", {}, "line 2, column 'year': '2015-16' may be a fiscal year"),
        ("fy,rate\nFY2015,1\nFY2016,2", {}, "line 2, column 'fy': 'FY2015' may be a fiscal year"),
        ("period,rate\nSpring 2015,1\nFall 2015,2", {}, "'Spring 2015' is not a year, quarter, month or date"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, entry, message):
    with pytest.raises(osim.ModelError, match=message):
        read(text, entry, origin=2015, groups={"state": ["Ohio"]})


@pytest.mark.parametrize(("name", "slip"), [("Avon", "Avno"), ("25+", "25+ years")])
@pytest.mark.parametrize("picks", ["by", "where"])
def test_a_misspelt_row_is_warned_of(read, name, slip, picks):
    text = f"kind,year,rate\nBath,2015,1\nBath,2016,2\n{name},2015,3\n{slip},2016,4\nYork,2015,5\nYork,2016,6"
    entry = {"by": "kind"} if picks == "by" else {"where": {"kind": name}}
    with pytest.warns(OpioidsimWarning, match="line 5, column 'kind'") as caught:
        read(text, entry, groups={"kind": ["Bath", name]})
    assert f"Did you mean {name!r}?" in str(caught[0].message)


def test_groups_may_have_different_times(read):
    text = "town,year,rate\nBath,2015,1\nBath,2016,2\nAvon,2015,3\nAvoca,2015,5\nAvoca,2016,6"
    assert read(text, {"by": "town"}, groups={"town": ["Bath", "Avon"]})["value"]["Avon"] == 3


@pytest.mark.parametrize("row", ["All towns,400", "Statewide,400", "County total,401"])
def test_a_sum_is_no_group(read, row):
    assert read(f"town,people\nAvon,100\nBath,300\n{row}", section="groups") == {"Avon": 100, "Bath": 300}


@pytest.mark.parametrize("row", ["Ohio,400", "Statewide,900"])
def test_what_may_be_a_sum_is_warned_of(read, row):
    with pytest.warns(OpioidsimWarning, match="line 4"):
        assert len(read(f"town,people\nAvon,100\nBath,300\n{row}", section="groups")) == 3


@pytest.mark.parametrize("rows", ["a,0.2\nb,0.3\nc,0.5", "a,100\nb,300\nAll other towns,900"])
def test_a_large_group_is_kept(read, rows):
    assert len(read(f"town,size\n{rows}", section="groups")) == 3


@pytest.mark.parametrize(
    ("section", "entry", "message"),
    [
        ("parameters", {"column": "rate"}, "x.column: says how to read a file, and none is named"),
        ("parameters", {"value": 1} | OHIO, "x.where: says how to read a file"),
        ("parameters", {"file": 3}, "x.file: should be a path in quotes"),
        ("groups", {"column": "people"}, "x.column: says how to read a file"),
        ("groups", {"file": 3, "column": "people"}, "x.file: should be a path in quotes"),
        ("mixing", {"file": 3}, "x.file: should be a path in quotes"),
    ],
)
def test_an_entry_without_a_path(tmp_path, section, entry, message):
    with pytest.raises(osim.ModelError, match=message):
        inline_files({section: {"x": entry}}, tmp_path, Origins("model.toml"))


def test_observations_are_warned_of(tmp_path):
    file = tmp_path / "data.csv"
    for text, where, message, rates in [
        (MERGED, {"state": "Ohio"}, "blank in rows below 'Ohio'", [1]),
        ("state,year,rate\nWest Virginia,2015,1", {"state": "Virginia"}, "'West Virginia' is read", [1]),
        ("year;rate\n2015;1.200\n2016;980", None, "may separate thousands", [1.2, 980]),
    ]:
        file.write_text(text, encoding="utf-8")
        with pytest.warns(OpioidsimWarning, match=message):
            assert osim.read_observations(file, where=where)["rate"].tolist() == rates


@pytest.mark.parametrize(
    ("times", "months"),
    [
        ({"month": ["2020-01", "2020-02"]}, [0.5, 1.5]),
        ({"Date": ["2020-01-01", "2020-02-01"]}, [0, 1]),
        ({"date": pd.to_datetime(["2020-01-01", "2020-02-01"])}, [0, 1]),
        ({"year": [2020, 2020], "month": [1, 2]}, [0.5, 1.5]),
        ({"year": [2020, 2021], "month": [1, 2]}, [6, 18]),
    ],
)
def test_the_times_of_a_frame(times, months):
    (series,), origin = read_series(pd.DataFrame(times | {"n": [5, 6]}), "A", osim.load("spar"), 1000, None)
    assert origin == pd.Timestamp("2020-01-01")
    assert 12 * series.start == pytest.approx(months)


def test_a_fit_names_fiscal_years():
    with pytest.raises(DataError, match="'2015-16' may be a fiscal year"):
        osim.fit("spar", pd.DataFrame({"year": ["2015-16", "2016-17"], "n": [5, 6]}), observe="A", free=["alpha"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "heading", "column"),
    [
        ("cdc_dispensing_state_2006-2017.csv", "state", "rate"),
        ("wonder_opioids_state_year_1999-2019.txt", "state", "population"),
        ("wonder_MA_county_year_1999-2017.txt", "county", "population"),
    ],
)
def test_no_place_in_the_cdcs_files_is_warned_of(tmp_path, name, heading, column):
    file = shared("userfiles") / name
    with warnings.catch_warnings(action="ignore"):
        places = osim.read_observations(file)[heading].unique()
    entries = {place: {"file": file, "column": column, "where": {heading: place}} for place in places}
    with warnings.catch_warnings(record=True, action="always") as caught:
        tables = inline_files({"parameters": entries}, tmp_path, Origins("model.toml"))["parameters"]
    assert all(len(table["times"]) > 5 for table in tables.values())
    assert [str(each.message) for each in caught if "suppressed rows" not in str(each.message)] == []
