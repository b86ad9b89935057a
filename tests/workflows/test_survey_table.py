"""A survey's table, as people type it and spreadsheets save it."""

import csv
import io
import re
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import vip_construct as vc
from vip_construct.cli.parser import build_parser
from vip_construct.workflows.survey_references import Pool
from vip_construct.workflows.survey_table import in_column_terms, read_survey

from ..files.test_angle_text import seeded

HEADER = "name,cube,angles,fwhm,star_flux"


@pytest.fixture
def read(tmp_path):
    def read_text(text):
        (tmp_path / "table.csv").write_bytes(text.encode())
        return read_survey(tmp_path / "table.csv")

    return read_text


@pytest.mark.parametrize(
    ("delimiter", "fwhm", "flux", "value"),
    [
        (",", "4.8", '"12,500"', 12500),
        (",", "4", '"1,250,000.5"', 1250000.5),
        (",", "4", "12.500", 12.5),
        (";", "4,8", "12,500", 12.5),
        (";", "4,8", "12.500,5", 12500.5),
        (";", "4,8", "12 500", 12500),
        (";", "4.125", "12.500", 12.5),
        (",", "4", '"12,500"', None),
        (";", "4.8", "12,500", None),
        (";", "4,8", "12.500", None),
        (";", "4", "12.500", None),
    ],
)
def test_thousands_are_right_or_asked_about(delimiter, fwhm, flux, value, read):
    row = delimiter.join(["a", "c", "a", fwhm, flux])
    (entry,) = read(f"{HEADER.replace(',', delimiter)}\n{row}")
    assert entry.arguments.get("star_flux") == value
    assert value or "Write 12500 or" in entry.problem


@pytest.mark.parametrize(
    "text",
    [
        f"The cube and angles of each star\n\n{HEADER}\na,c,d,4.8,9",
        f"# {HEADER}\na,c,d,4.8,9",
        f'{HEADER}\n# 5" seeing, so left out\n# b,c,d,4,9\na,c,d,4.8,9',
        f"{HEADER}\n,,,px,ADU\na,c,d,4.8,9\nTotal,,,4.8,9",
        "Name,Cube,Angles,FWHM (px),Star-Flux\na,c,d,4.8,9",
        "name  cube angles fwhm star_flux\na     c    d      4.8  9",
        "|name|cube|angles|fwhm|star_flux|\n|-|-|-|-|-|\n|a|c|d|4.8|9|",
        f'```\n{HEADER},notes\na,c,d,4.8,9,"two,\n# lines"\n```',
    ],
)
@pytest.mark.filterwarnings("ignore:The column 'notes'")
def test_ordinary_tables(text, read):
    assert read(text) == read(f"{HEADER}\na,c,d,4.8,9")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cube,angles,fwhm [mas]\nc,d,15", "fwhm.*must be in pixels"),
        ("cube,angles,plate_scale\n,,mas\nc,d,1.2", "must be in arcsec"),
        ("cube,angles,star_flux_error [%]\nc,d,0.5", "must be in fractions"),
        ("name,cube,angles,date\na,c,d,2020-01-01\na,e,d", "its own date"),
        ("name,cube,angles,date\na,c,d,2020-01-01\na,e,d,2020-01-01", "its own date"),
        ("name,cube,angles,date\na,c,d,2020-01-01\na,e,d,2020-01-01 00:00", "its own date"),
        ("cube,angles,fwhm,FWHM\nc,d,4,5", "two columns named fwhm"),
        ('cube,angles,notes\nc,d,"good\ne,f,bad', "Line 2.*quote"),
        ('cube,angles,notes\nc,d,"\ne,f,"', "Line 2.*quote"),
    ],
)
@pytest.mark.filterwarnings("ignore:The column 'notes'")
def test_tables_that_would_be_misread(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("column", "cell", "message"),
    [
        ("seeing", "0.8", "'seeing'.*is ignored"),
        ("paralax", "20", "Did you mean 'parallax'"),
        ("date", "1/2/2013", "date must be like.*ignored"),
        ("ra (B1950)", "10", "in ICRS.*ignored"),
        ("age", '"1,200"', "age is ambiguous.*ignored"),
        ("distance", "far", "distance must be a number.*ignored"),
        ("dec", "100", "dec must be between.*ignored"),
        ("parallax [arcsec]", "0.05", "must be in mas.*ignored"),
        ("age", "20", "age.*without isochrones"),
    ],
)
def test_a_column_that_is_not_used_is_named_and_stops_nothing(column, cell, message, read):
    with pytest.warns(vc.ConstructWarning, match=message):
        assert read(f"cube,angles,{column}\nc,d,{cell}") == read("cube,angles\nc,d")


def test_epochs_share_what_is_known_of_their_star(read, tmp_path):
    first, second, other = read(
        "name,date,cube,angles,RA,Dec (deg),pmra [mas/yr],parallax,x,y,wavelengths,spectrum\n"
        "a,2020-01-01,c,d,,,,,1,2\na,2020-01-01,c,d,,,,,3,4\n"
        "a,2021-01-01 03:00,e,d,01:00:00,-00:30:00,5,50\nb,2020-01-01,f,d,,,,,,,w,s"
    )
    assert [first.label, second.label, other.label] == ["a 2020-01-01", "a 2021-01-01T03:00", "b"]
    assert first.sources == [(1, 2), (3, 4)] and first.arguments["distance"] == pytest.approx(20)
    assert first.facts == pytest.approx({"ra": 15, "dec": -0.5, "pm_ra": 5, "parallax": 50})
    assert not other.facts and first.folder != second.folder and first.stem == second.stem
    assert [other.arguments[name] for name in ("wavelengths", "spectrum")] == [
        str(tmp_path / name) for name in "ws"
    ]
    with pytest.warns(vc.ConstructWarning, match="differ in pm_ra"):
        read("name,date,cube,angles,pm_ra\na,2020-01-01,c,d,5\na,2021-01-01,e,d,6")


def test_a_star_is_never_in_its_own_pool(read, tmp_path):
    for name, star in (("g", "HD-1"), ("f", "HD 2")):
        fits.writeto(tmp_path / name, np.ones((3, 9, 9)), fits.Header({"OBJECT": star}))
    entries = read(
        "name,date,cube,angles,ra,dec,extension\nHD 1,2020-01-01,a,d\nHD 1,2021-01-01,b,d\n"
        "same file,,./b,d,10,20\nsame place,,c,d,10.001,20\nhd1,,e,d\nsame object,,g,d\n"
        "other,,f,d,11,20\nother array,,a,d,,,2"
    )
    pool = Pool.of(entries)
    for entry in entries[:6]:
        assert [each.name for each in pool.others(entry)] == ["other", "other array"]
    assert len(pool.others(entries[6])) == 7


def test_a_pool_takes_memory_in_proportion_to_its_rows(read):
    entries = read("cube,angles,ra,dec\n" + "".join(f"{i},d,{i / 9},0\n" for i in range(1500)))
    tracemalloc.start()
    pool, peak = Pool.of(entries), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(pool.others(entries[0])) == 1499 and peak < 3000 * len(entries)


@pytest.mark.parametrize(
    ("cell", "date"),
    [
        ("2021-03-01T03:20:00+00:00", "2021-03-01T03:20:00"),
        ("2021-02-28 17:20:00 -10:00", "2021-03-01T03:20:00"),
        ("2021/3/1 3:20 UTC", "2021-03-01T03:20"),
        *((text, "2021-03-01") for text in ("2021/03/01", "2021.03.01", "1 Mar 2021")),
    ],
)
def test_dates_that_have_one_meaning(cell, date, read):
    assert read(f"cube,angles,date\nc,d,{cell}")[0].arguments["date"] == date


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        ("RA (J2000),Dec (J2000)", "05 48 00.0,\u221251 03 00"),
        ("ra [hh:mm:ss],dec [dd:mm:ss]", "5:48:00,-51:03:00"),
        ("RAJ2000,DEJ2000", "05h48m00s,-51°03′00″"),
        ("RA_ICRS (deg),DE_ICRS (deg)", "87,-51.05"),
        ("ra (hours),dec", "5.8,-51.05"),
        ("ra,dec\n,,[h],[deg]", "5.8,-51.05"),
    ],
)
def test_coordinates_as_catalogues_give_them(names, cells, read):
    (entry,) = read(f"cube,angles,{names}\nc,d,{cells}")
    assert entry.facts == pytest.approx({"ra": 87, "dec": -51.05})


def test_no_message_is_left_with_a_flag_that_survey_lacks():
    commands = build_parser()._get_positional_actions()[0].choices
    ours, theirs = ({*commands[name]._option_string_actions} for name in ("survey", "reduce"))
    sources = [p for p in Path(vc.__file__).parent.rglob("*.py") if p.parent.name != "cli"]
    named = {flag for p in sources for flag in re.findall(r"[ (](--[a-z-]+)", p.read_text())}
    assert "--psf" in named
    for flag in (named & theirs) - ours:
        assert in_column_terms(f"Give {flag}.").startswith("Give the column"), flag
    assert in_column_terms("a--psf (--star-flux), --center X Y, --overwrite") == (
        "a--psf (the column star_flux), the columns center_x and center_y, --overwrite"
    )


def test_names_with_a_hash(read):
    with pytest.warns(vc.ConstructWarning, match="Line 4.*comment"):
        entries = read('name,cube,angles\n#1 target,c,d\n"#b",c,d\n#old,c,d')
    assert [entry.name for entry in entries] == ["#1 target", "#b"]


def test_paths_from_windows(read, tmp_path):
    (tmp_path / "night").mkdir()
    (tmp_path / "night" / "c").touch()
    assert read("cube,angles\nnight\\c,d")[0].arguments["cube"] == str(tmp_path / "night" / "c")


@seeded
@given(
    names=st.lists(st.text('ab #1,;"\tβ', max_size=6).map("s{}t".format), min_size=1, unique=True),
    flux=st.integers(1, 10**9),
    order=st.permutations(HEADER.split(",")),
    delimiter=st.sampled_from(",;\t|"),
    marks=st.sampled_from([("", "."), ("", ","), (",", "."), (".", ","), ("\u00a0", ",")]),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    form=st.sampled_from(["{:,.0f}", "{:,.3f}"]),
)
def test_any_table_gives_its_values_or_asks(
    read, names, flux, order, delimiter, marks, quoting, form
):
    spelling = str.maketrans({",": marks[0], ".": marks[1]})
    cells = {"cube": "c", "angles": "d", "fwhm": "4.8".translate(spelling)}
    cells["star_flux"] = form.format(flux).translate(spelling)
    writer = csv.DictWriter(text := io.StringIO(), order, delimiter=delimiter, quoting=quoting)
    writer.writeheader()
    writer.writerows(cells | {"name": name} for name in names)
    entries = read(text.getvalue())
    assert [entry.name for entry in entries] == names
    assert len({entry.folder.casefold() for entry in entries}) == len(names)
    for entry in entries:
        assert "ambiguous" in entry.problem or entry.arguments["star_flux"] == flux


@seeded
@given(
    st.lists(
        st.sampled_from([*',,,;\n\n"#~/ 1.', "c", "1,000", "Total"]) | st.text(max_size=2),
        max_size=40,
    )
)
def test_any_text_gives_entries_or_names_the_file(read, tmp_path, pieces):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.ConstructWarning)
        try:
            entries = read(f"{HEADER}\n{''.join(pieces)}")
        except ValueError as error:
            assert str(tmp_path) in str(error)
        else:
            assert all(entry.problem or entry.arguments["cube"] for entry in entries)
