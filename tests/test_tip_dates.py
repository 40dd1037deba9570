"""Tables of tip dates: each is read right, or refused with its cause."""

import datetime
import re
import tempfile
import warnings
from pathlib import Path

import openpyxl
import pytest
from helpers import DNA, matrix, quick
from hypothesis import given
from hypothesis import strategies as st

import jaxphylo as jp
from jaxphylo.dating import Clade, Dating, applying
from jaxphylo.dating.settling import settle

DAY = 1 / 365


def dates_in(text, **options):
    """Return the ages, and the warnings as one text."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (path := Path(folder, "dates")).write_bytes(text.encode())
        ages = jp.dating.read_tip_dates(path, **options)
    return ages, "\n".join(str(warning.message) for warning in caught)


def assert_ages(found, expected):
    assert list(found) == list(expected)
    for name, age in expected.items():
        assert found[name] == (age if isinstance(age, str) else pytest.approx(age, abs=1e-6))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a 3\nb\t0\n", {"a": 3, "b": 0}),
        ("taxon,min_age,max_age,note\r\na b,1,2,x\r\nc,0,0.1,y\r\n", {"a b": (1, 2), "c": 0}),
        ("sep=;\nMy fossils;;\nage;;taxon\n3;;a\n1;;b\n", {"a": 3, "b": 1}),
        ("taxon,age\na,1\nb,2\nTotal,3\n", {"a": 1, "b": 2}),
        ("taxon;age\na;1,5\nb;2\nc;33,900\n", {"a": 1.5, "b": 2, "c": 33.9}),
        ("a;1,5;2,5\nb;2,5;3,5\n", {"a": (1.5, 2.5), "b": (2.5, 3.5)}),
        ("name\tdate\na\t1990\nb\t1994.5\n", {"a": 4.5, "b": 0}),
        ("a|x|y\t2019-01-01\nb|x|y\t2021-01-01\n", {"a|x|y": 2, "b|x|y": 0}),
        ("a uniform(1, 2)\nb gamma(3,1)\n", {"a": "uniform(1,2)", "b": "gamma(3,1)"}),
        ("#NEXUS\nbegin calibration; tipcalibration x = 56: a, y = 94: b; end;", {"a": 38, "b": 0}),
        ("a=1990,\nb=1992\n", {"a": 2, "b": 0}),
        ("#name,date\na,1990\nb,1992\n", {"a": 2, "b": 0}),
        ('"age"\n"a" 3\n"b" 1\n', {"a": 3, "b": 1}),
        (",taxon,age\n0,a,3\n1,b,1\n", {"a": 3, "b": 1}),
        ("taxon\tAge (Ma)\na\t33.9\u201337.2\nb\textant\n", {"a": (33.9, 37.2), "b": 0}),
        ("taxon\tyear BP\na\t1986\nb\t2020\n", {"a": 1986, "b": 2020}),
        ("taxon\tyear\na\t541\nb\t2020\n", {"a": 1479, "b": 0}),
        ("taxon,age,age_sd\na,12500,80\nb,0,0\n", {"a": 12500, "b": 0}),
        ("strain\tage\tdate\tnote\na\t45\t2019\tx\nb\t\t2020\n", {"a": 1, "b": 0}),
        ("strain\tyear\tmonth\tday\na\t2021\t1\t1\nb\t2021\t1\t3\n", {"a": 2 * DAY, "b": 0}),
        ("strain\tdate\na\t20210101\nb\t20210103\n", {"a": 2 * DAY, "b": 0}),
        ("a\t2019\nb\t2021-01-01\n", {"a": (1 + DAY / 2, 2 + DAY / 2), "b": 0}),
        ("a\tJan-2021\nb\t01-Feb-2021\n", {"a": (DAY / 2, 31.5 * DAY), "b": 0}),
        ("3\na 2000\nb b(2001,2002)\nc 2004\n", {"a": 4, "b": (2, 3), "c": 0}),
        ("a 2000\nb l(2003)\nc u(2001)\nd 2004\n", {"a": 4, "b": (0, 1), "c": (3, 8), "d": 0}),
        ("a\t2000\nb\tXXXX-XX-XX\nc\t2004\n", {"a": 4, "b": (0, 8), "c": 0}),
        ("a\t2000/2001\nb\t[2002.5:2003]\nc\t2004\n", {"a": (3, 4), "b": (1, 1.5), "c": 0}),
        (
            '"Data Provider","The Paleobiology Database"\n"Access Time","Mon"\n"Records:"\n'
            "occurrence_no,identified_name,accepted_name,early_interval,max_ma,min_ma,ref_pubyr\n"
            "1,x,a,Eocene,37.2,33.9,1970\n2,y,b,Miocene,9,7,1988\n",
            {"a": (33.9, 37.2), "b": (7, 9)},
        ),
    ],
)
def test_tip_dates_are_read_as_people_save_them(text, expected):
    assert_ages(dates_in(text)[0], expected)


@pytest.mark.parametrize(
    ("text", "cause", "options", "expected"),
    [
        ("a 1\nb soon\n", "line 2.*soon", None, None),
        ("a\tc. 33\nb\t15\n", "line 1.*c. 33", None, None),
        ("a\t\nb\t15\n", "line 1.*no date", None, None),
        ("a 1\na 2\n", "line 2.*second date", None, None),
        ("a\t1\nb\tNA\n", "line 2.*no date", None, None),
        ("a\t12,500\nb\t0\n", "12500 or 12.5", None, None),
        ("a\t15-Mar-19\nb\t16-Mar-19\n", "no century", None, None),
        ("a\t2019-02-30\nb\t2019-03-01\n", "not in the calendar", None, None),
        ("a,b -40\nc,d -25\n", "line 1.*clade.*--calibrate", None, None),
        ("taxon\tyear\na\t0\nb\t2019\nc\t2020\n", "line 2.*no likely calendar", None, None),
        ("name,date\na,43539\nb,43540\n", "no calendar year.*format the cells", None, None),
        ("a -4\nb -1\n", "line 1.*negative.*years=True", {"years": True}, {"a": 3, "b": 0}),
        ("taxon,time\na,1\nb,5\n", "years=False", {"years": False}, {"a": 1, "b": 5}),
        ("taxon,date\na,56\nb,94\n", "years=True", {"years": True}, {"a": 38, "b": 0}),
        ("taxon,age\na,1986\nb,2020\n", "look like years", {"years": True}, {"a": 34, "b": 0}),
        ("a\t01/02/2021\nb\t01/03/2021\n", "date_order", {"date_order": "mdy"}, {"a": DAY, "b": 0}),
        (
            "taxon,year,age\na,1970,3\nb,1988,1\n",
            "date_column",
            {"date_column": "age"},
            {"a": 3, "b": 1},
        ),
        ("a 1 2 3\nb 4 5 6\n", "date_column", {"date_column": "3,4"}, {"a": (2, 3), "b": (5, 6)}),
        (
            "taxon,date_submitted\na,2020\nb,2021\n",
            "date_column",
            {"date_column": "2"},
            {"a": 1, "b": 0},
        ),
    ],
)
def test_a_doubtful_table_is_refused_until_an_option_settles_it(text, cause, options, expected):
    with pytest.raises(jp.InputError, match=cause):
        dates_in(text)
    if options:
        assert_ages(dates_in(text, **options)[0], expected)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("a;12.500\nb;4.200\n", "decimal point"),
        ("a\t43528\nb\t43568\n", "count of days"),
        ("taxon,min,max\na,1,\nb,2,3\n", "'a' has one end"),
        ("a\t12500\t80\nb\t300\t4\n", "two ends of a range"),
        ("strain,date,age\na,2019,3\nb,2020,4\n", "passed over: 'age'"),
    ],
)
def test_each_guess_is_said(text, said):
    assert said in dates_in(text)[1]


def test_a_workbook_names_the_cell_that_is_wrong(tmp_path):
    def saved(*rows):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "dates.xlsx")
        return jp.dating.read_tip_dates(tmp_path / "dates.xlsx")

    with pytest.raises(jp.InputError, match=r"cell B3.*among ages"):
        saved(["taxon", "age"], ["a", 4.1], ["b", datetime.date(2026, 3, 5)])
    with pytest.warns(jp.InputWarning) as caught:
        saved(["taxon", "min", "max"], ["a", 1, "=B2+1"], ["b", 2, 3])
    assert any("cell C2: a formula" in str(warning.message) for warning in caught)


DAY_FORMS = (
    *("%Y-%m-%d", "%Y/%m/%d", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%d.%m.%Y", "%Y%m%d"),
    *("%Y-%m-%d 00:00:00", "%Y-%m-%dT10:30Z", "%d/%m/%Y", "%m/%d/%Y"),
)
OF_DAYS = ("date", "Collection_Date", "collection date", "sampling_time", "time", "Years", "height")
OF_AGES = ("age", "Age (Ma)", "date_BP", "Date (Ma)", "years ago", "AgeMa", "height", "14C age")
BESIDE = {
    "country": lambda row: ("Peru", "Korea, South", "")[row % 3],
    "length_bp": lambda row: str(1700 + row),
    "date_submitted": lambda row: f"2024-01-{row + 10}",
    "host_age": lambda row: str(20 + row),
    "age_sd": lambda row: str(row),
    "lineage": lambda row: f"B.1.{row}",
}


@st.composite
def tables(draw):
    """Return a table's text, the ages that it means, and whether its order of days is in doubt."""
    count, mark = draw(st.integers(2, 5)), draw(st.sampled_from("\t,;"))
    name = draw(
        st.sampled_from(["t{}", "Ursus sp. {}", "A/Hanoi/{}/2007|CY10|H3N2", "MN90894{}.3"])
    )
    names, in_doubt = [name.format(row) for row in range(count)], False
    if draw(st.booleans()):
        some_days = st.dates(datetime.date(1950, 1, 1), datetime.date(2025, 12, 31))
        days, form = (
            draw(st.lists(some_days, min_size=count, max_size=count)),
            draw(st.sampled_from(DAY_FORMS)),
        )
        cells, heading = [day.strftime(form) for day in days], draw(st.sampled_from(OF_DAYS))
        lengths = [datetime.date(day.year, 12, 31).timetuple().tm_yday for day in days]
        years = [
            d.year + (d.timetuple().tm_yday - 0.5) / n for d, n in zip(days, lengths, strict=True)
        ]
        ages, in_doubt = [max(years) - year for year in years], form.endswith("/%Y")
    else:
        ages = [
            n / 100 for n in draw(st.lists(st.integers(0, 50_000), min_size=count, max_size=count))
        ]
        point = draw(st.sampled_from(".," if mark != "," else "."))
        cells, heading = (
            [f"{age:g}".replace(".", point) for age in ages],
            draw(st.sampled_from(OF_AGES)),
        )
    rows = [list(pair) for pair in zip(names, cells, strict=True)]
    if draw(st.booleans()):
        others = draw(st.lists(st.sampled_from(list(BESIDE)), unique=True, max_size=3))
        rows = [[*row, *(BESIDE[other](i) for other in others)] for i, row in enumerate(rows)]
        rows.insert(0, [draw(st.sampled_from(["taxon", "strain", "Accession"])), heading, *others])
        order = draw(st.permutations(range(len(rows[0]))))
        rows = [[row[i] for i in order] for row in rows]
        rows[:0] = [["Supplementary table 2"], []] * draw(st.booleans())
    lines = [mark.join(f'"{cell}"' if mark in cell else cell for cell in row) for row in rows]
    text = "\ufeff" * draw(st.booleans()) + draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    return text, dict(zip(names, ages, strict=True)), in_doubt


@quick(1500)
@given(tables())
def test_a_generated_table_is_read_right_or_its_doubt_is_named(table):
    text, expected, in_doubt = table
    try:
        assert_ages(dates_in(text)[0], expected)
    except jp.InputError as error:
        assert in_doubt and re.search(
            r"line \d.*the day or the month first.*date_order", str(error)
        )


def applied(text, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data, dating = applying.applied(data, jp.model("JC"), Dating(tip_dates=dates_in(text)[0]))[
            ::2
        ]
    return data.taxa, dating.tip_dates, "\n".join(str(warning.message) for warning in caught)


def test_a_taxon_without_a_row_is_estimated_among_dates_and_living_among_ages():
    data = matrix(["A"] * 3, "dna")
    _, ages, said = applied("t1 2000\nt2 2004\n", data)
    assert ages["t3"] == (0, 8) and "t3 is not known" in said
    taxa, ages, said = applied("t1 5\nt2 1\nt11 4\n", data)
    assert taxa[3:] == ("t11",) and "t3" not in ages and "extant: t3" in said


@pytest.mark.parametrize("name", ["Parictis_montana", "Paricits montanus", "Parictis-montanus"])
def test_a_misspelt_fossil_does_not_become_extant(read, name):
    data = read(">Parictis_montanus\nA\n>Ursus_arctos\nA\n>Ursus_minimus\nC\n")
    with pytest.raises(jp.InputError, match=f"{name}' for 'Parictis_montanus"):
        applied(f"{name}\t35\nUrsus_minimus\t3\n", data)


def test_dates_that_cannot_mean_what_they_seem_to_are_warned_of():
    dating = Dating(tip_dates=dates_in("a 1990\nb 2020\n")[0], clades=[Clade("ab", (1950, 1960))])
    with pytest.warns(jp.InputWarning, match="calendar year.*about 65"):
        applying.warn_of_years_as_ages(dating)
    with pytest.warns(jp.InputWarning, match="one date cannot give a rate"):
        settle(Dating(tip_dates=dict.fromkeys("abc", 5)), tuple("abc"), [0])


def test_the_command_says_how_it_understood_the_table(command):
    taxa = jp.read_matrix(DNA).taxa
    rows = [f"x{i}\t{name}\t{2000 + i}" for i, name in enumerate([*taxa, "unsequenced"])]
    Path("dates").write_text("\n".join(["strain\tvoucher\tsampling_time", *rows]))
    options = ["--drop-taxa", taxa[3], "--chains", 2, "--temperatures", 1, "--generations", 100]
    outcome = command(
        "mcmc", DNA, "--model", "JC", "--tip-dates", "dates", *options, "--out", "out"
    )
    for fact in ("column 'sampling_time'", "run forwards; age 0 is 2009", "left out: unsequenced"):
        assert fact in outcome.err
    assert f"oldest: {taxa[0]} (2000), of age 9\n  youngest: {taxa[-1]} (2009)" in outcome.err
    assert len(jp.read_trees("out.run1.t").taxa) == 9


def test_beasts_dates_in_a_matrix_are_not_passed_over_in_silence(read):
    start = "#NEXUS\nbegin data; dimensions ntax=2 nchar=1; matrix\na 0\nb 1\n; end;\n"
    with pytest.warns(jp.InputWarning, match="CALIBRATION block.*read_tip_dates"):
        read(start + "begin calibration; tipcalibration x = 1991: a; end;")
    with pytest.warns(jp.InputWarning, match="line 6: calibrate is not applied"):
        read(start + "begin assumptions; calibrate a = fixed(3); end;")
