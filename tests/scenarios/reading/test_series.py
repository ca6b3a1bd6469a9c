import json

import numpy as np
import pandas as pd
import pytest
from cases import run_command

from scenario_gen import InputError, read_series

HOURS = pd.date_range("2023-01-12", periods=72, freq="h")
VALUES = np.arange(72) + 0.5


def read(tmp_path, stamps, /, values=VALUES, header="time;load", footer="", **options):
    rows = "".join(f"{stamp};{value}\n" for stamp, value in zip(stamps, values, strict=True))
    (tmp_path / "series.csv").write_text(f"{header}\n{rows}{footer}", encoding="utf-8")
    return read_series(tmp_path / "series.csv", **options)


def assert_clean(series):
    assert list(series.index.tz_localize(None)) == list(HOURS)
    assert series.tolist() == pytest.approx(VALUES)


@pytest.mark.parametrize(
    ("pattern", "column", "options", "hours", "mean", "highest"),
    [
        ("load_ons*/*.csv", None, {"where": {"id_subsistema": "SE"}}, 8760, 41880.99, 61217.09),
        ("prices_entsoe*/*.csv", None, {}, 8760, 39.4495, 121.46),
        ("smard*/*.csv", "Frankreich", {}, 8784, 58.0181, 284.21),
        ("smard*/*.csv", "Frankreich", {"timezone": "Europe/Berlin"}, 8784, 58.0181, 284.21),
        ("renewables*/*.csv", "electricity", {}, 8760, 166.507, 966.833),
    ],
)
def test_published_series(shared_data, pattern, column, options, hours, mean, highest):
    series = read_series(next(shared_data.glob(pattern)), column, **options)
    assert (len(series), series.mean(), series.max()) == pytest.approx((hours, mean, highest), rel=5e-6)


def test_local_and_utc_columns_agree(shared_data):
    path = next(shared_data.glob("renewables*/*.csv"))
    assert read_series(path, time_column="local_time").tz_convert("UTC").to_dict() == read_series(path).to_dict()


@pytest.mark.parametrize(
    "form",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000Z", "%Y-%m-%d %H:%M-03:00", "%Y/%m/%d %H:%M:%S", "%Y%m%d:%H%M"),
        *("%d.%m.%Y %H:%M", "%d.%m.%y %H.%M", "%d/%m/%Y %Hh%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%Y%m%d%H"),
        *("%d-%b-%Y %H:%M", "%a, %d %b %Y %H:%M:%S GMT", "%B %d, %Y %I %p", "%d. Jänner %Y %H:%M"),
        *("%a %b %d %Y %H:%M:%S GMT-0500 (Eastern Standard Time)", "%m/%d/%Y, %I:%M:%S\u202f%p", "%d gennaio %Y %H:%M"),
    ],
)
def test_spellings_of_time(tmp_path, form):
    assert_clean(read(tmp_path, HOURS.strftime(form)))


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("time;load", lambda at: f"{at:%d.%m.%Y %H:%M} - {at + HOURS.freq:%d.%m.%Y %H:%M}"),
        ("from - to;load", lambda at: f"{at:%d.%m.%Y %H:%M}-{at + HOURS.freq:%H:%M}"),
        ("date;time;load", lambda at: f"{at:%d.%m.%Y;%H:%M}"),
        ("date;hour;load", lambda at: f"{at:%Y-%m-%d};{at.hour + 1}"),
        ("year;month;day;hour;load", lambda at: f"{at:%Y;%m;%d};{at.hour}"),
        ("interval end;load", lambda at: at + HOURS.freq),
        ("timestamp;load", lambda at: int(at.timestamp())),
        ("date;load", lambda at: (at - pd.Timestamp("1899-12-30")) / pd.Timedelta(days=1)),
        ("Meter;4711\nExported;2024-05-01\n\ntime;load", lambda at: at),
        ("time;load\n;kW", lambda at: at),
        ("# no header", lambda at: at),
    ],
)
def test_layouts_of_time(tmp_path, header, stamp):
    assert_clean(read(tmp_path, map(stamp, HOURS), header=header))


def test_order_footer_and_workbook(tmp_path):
    assert_clean(read(tmp_path, HOURS[::-1], VALUES[::-1], footer="Total;2592\nExported on 2024-05-01\n"))
    pd.DataFrame({"day": HOURS.normalize(), "time": HOURS.time, "load": VALUES}).to_excel(tmp_path / "book.xlsx")
    assert_clean(read_series(tmp_path / "book.xlsx"))


def test_short_steps_are_averaged(tmp_path):
    quarters = pd.date_range(HOURS[0], periods=288, freq="15min")
    values = np.repeat(VALUES, 4) + np.tile([-3, -1, 1, 3], 72)
    assert_clean(read(tmp_path, quarters, values))
    assert_clean(read(tmp_path, [*HOURS[:24], *quarters[96:]], [*VALUES[:24], *values[96:]]))
    assert_clean(read(tmp_path, quarters + quarters.freq, values, stamps="end"))
    assert "scale by 4" in read(tmp_path, quarters, values, header="time;kWh").attrs["warnings"][0]
    with pytest.raises(InputError, match="Set stamps"):
        read(tmp_path, quarters + quarters.freq, values)
    with pytest.raises(InputError, match="gap at 2023-01-12 01:15"):
        read(tmp_path, quarters.delete(5), np.delete(values, 5))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Chicago", "Australia/Adelaide"])
@pytest.mark.parametrize("named", [True, False])
def test_clock_changes(tmp_path, zone, named):
    local = pd.date_range("2023-03-01", "2023-11-10", freq="h", tz=zone)
    series = read(tmp_path, local.tz_localize(None), range(len(local)), timezone=zone if named else None)
    assert series.tolist() == list(range(len(local)))
    assert list(series.index) == list(local) if named else "summer time" in series.attrs["warnings"][0]


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize(("header", "options"), [("MTU (CET/CEST)", {}), ("MTU", {"timezone": "Europe/Berlin"})])
def test_a_zone_only_at_the_clock_change(tmp_path, day, header, options):
    local = pd.date_range(day, periods=72, freq="h", tz="Europe/Berlin")
    stamps = [f"{at:%d/%m/%Y %H:%M}" + f" ({at:%Z})" * (25 <= row <= 27) for row, at in enumerate(local)]
    series = read(tmp_path, stamps, header=f"{header};price", **options)
    assert list(series.index) == list(local) and series.tolist() == list(VALUES)


def test_a_zone_on_one_stamp_does_not_settle_the_others(tmp_path):
    with pytest.raises(InputError, match=r"line 3: .*set timezone"):
        read(tmp_path, [f"{HOURS[0]}Z", *HOURS[1:]])


def test_a_row_of_units_is_not_the_header(tmp_path):
    series = read(tmp_path, HOURS, header="time (UTC);price\n;€")
    assert (series.name, str(series.index.tz)) == ("price", "UTC")


def test_stamps_that_ignore_their_zones_clock(tmp_path):
    hours = pd.date_range("2023-03-25", periods=72, freq="h")
    series = read(tmp_path, hours, timezone="Europe/Berlin")
    assert series.index[-1] == pd.Timestamp("2023-03-27 23:00+01:00")
    assert "standard time" in series.attrs["warnings"][0]


@pytest.mark.parametrize(("fill", "value"), [("interpolate", 30.5), ("previous_day", 6.5), ("zero", 0)])
def test_gaps_are_filled_only_on_request(tmp_path, fill, value):
    for stamps, values in ((HOURS.delete(30), np.delete(VALUES, 30)), (HOURS, [*VALUES[:30], "n/e", *VALUES[31:]])):
        with pytest.raises(InputError, match=r"line 32.*gap at 2023-01-13 06:00.*fill_gaps"):
            read(tmp_path, stamps, values)
        assert read(tmp_path, stamps, values, fill_gaps=fill).iloc[30] == value


def test_ambiguous_dates(tmp_path):
    stamps = pd.date_range("2023-02-01", periods=72, freq="h").strftime("%d/%m/%Y %H:%M")
    with pytest.raises(InputError, match=r"'01/02/2023' is ambiguous.*date_order"):
        read(tmp_path, stamps)
    assert read(tmp_path, stamps, date_order="dmy").index[0] == pd.Timestamp("2023-02-01")


@pytest.mark.parametrize(
    ("stamps", "message"),
    [
        ([HOURS[0], *HOURS[:-1]], "line 3: repeats the time"),
        ([*HOURS[:-1], "2023-02-30 00:00"], "line 73: '2023-02-30' is no date"),
        ([*HOURS[:9], "soon", *HOURS[10:]], "line 11: 'soon'"),
        (["x" + str(HOURS[0]), *HOURS[1:]], "line 2"),
        ([*HOURS[:9], HOURS[9] + pd.Timedelta(minutes=7), *HOURS[10:]], "uneven"),
        (pd.date_range("2023-01-01", periods=72, freq="D"), "only every 24 hours"),
        (range(72), "is no date and time"),
    ],
)
def test_bad_stamps(tmp_path, stamps, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, stamps)


def test_long_format_and_the_command(tmp_path):
    stamps = [f"{region};{hour}" for hour in HOURS for region in "NS"]
    with pytest.raises(InputError, match="where, such as region=N"):
        read(tmp_path, stamps, range(144), header="region;time;load")
    command = ["series", str(tmp_path / "series.csv"), "--column", "LOAD", "--where", "region=S", "--json"]
    facts = json.loads(run_command(*command).stdout)
    assert [facts[key] for key in ("hours", "mean", "min", "max")] == [72, 72, 1, 143]
