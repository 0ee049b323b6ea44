"""Following the advice on a DataFrame gives the right total, interval and meters."""

import numpy as np
import pandas as pd
import pytest

import cpi_spark
from tests.inspection.frames import ENDS, HOURS, STARTS, follow, load

pytestmark = pytest.mark.filterwarnings("error::cpi_spark.DataWarning")

KWH = load()
FROM_START = {"kind": "energy", "label": "start"}
SAME_ENERGY = {
    "start labels": ({"t": STARTS, "kWh": KWH}, FROM_START),
    "end labels": ({"t": ENDS, "kWh": KWH}, {"kind": "energy"}),
    "power": ({"t": ENDS, "Ativa (kW)": 4 * KWH}, {"kind": "power"}),
    "a column of units": ({"t": ENDS, "v": 4 * KWH, "Unit": "kW"}, {"kind": "power"}),
    "units under any header": ({"t": ENDS, "Usage": 4 * KWH, "x": "kW"}, {"kind": "power"}),
    "watts": ({"t": ENDS, "consumption_w": 4 * KWH}, {"kind": "power"}),
    "units in cells": ({"t": ENDS, "v": [f"{v:.3f} kWh" for v in KWH]}, {"kind": "energy"}),
    "a register": ({"t": STARTS.union(ENDS), "v": 900 + np.append(0, KWH).cumsum()}, {}),
    "a constant number": (
        {"Vertrag": 4711, "t": ENDS, "kWh": KWH},
        {"value_column": "kWh", "kind": "energy"},
    ),
    "a meter number": (
        {"Contador": 4711, "t": ENDS, "kWh": KWH},
        {"id_column": ["Contador"], "kind": "energy"},
    ),
    "a price and a temperature": (
        {"t": ENDS, "Price per kWh": load(seed=1), "Usage": KWH, "Temp": load(seed=2)},
        {"value_column": "Usage", "kind": "energy"},
    ),
    "energy beside its power": (
        {"t": ENDS, "P [kW]": 4 * KWH, "E [kWh]": KWH},
        {"value_column": "E [kWh]", "kind": "energy"},
    ),
    "a revision date": ({"Revised": ENDS[-1], "t": STARTS, "kWh": KWH}, FROM_START),
    "a date of export": (
        {"Stand": ENDS[-1], "t": STARTS, "kWh": KWH},
        {"time_column": ["t"]} | FROM_START,
    ),
    "a spreadsheet's days": (
        {"Zeit": (ENDS - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D"), "kWh": KWH},
        {"time_column": ["Zeit"], "kind": "energy"},
    ),
    "kWh per hour": ({"t": ENDS, "kWh/h": 4 * KWH}, {"kind": "power"}),
    "nested cells": ({"t": ENDS, "kWh": KWH, "tags": [["a"]] * len(KWH)}, {"kind": "energy"}),
    "both ends": ({"To": ENDS, "From": STARTS, "kWh": KWH}, {"time_column": ["From"]} | FROM_START),
}


@pytest.mark.parametrize(("columns", "advice"), SAME_ENERGY.values(), ids=SAME_ENERGY)
def test_one_meter_in_many_forms(columns, advice):
    found, readings = follow(pd.DataFrame(columns))
    assert found.options == advice
    assert readings["energy"].sum() == pytest.approx(KWH.sum())


@pytest.mark.parametrize(
    ("columns", "alternatives"),
    [
        ({"t": ENDS, "v": KWH}, [{"kind": "energy"}, {"kind": "power"}]),
        ({"t": ENDS[9:-9], "kWh": KWH[9:-9]}, [{"label": "end"}, {"label": "start"}]),
        (
            {"t": ENDS, "Import kWh": KWH, "Export kWh": load(seed=1)},
            [{"value_column": "Import kWh"}, {"value_column": "Export kWh"}],
        ),
        (
            {"t": ENDS, "kWh": np.where(np.arange(len(KWH)) == 9, -0.1, KWH)},
            [{"signed": False}, {"signed": True}],
        ),
        (
            {"Start": STARTS.strftime("%H:%M").map("03/04/2024 {}".format)[:96], "kWh": KWH[:96]},
            [{"date_order": "dmy"}, {"date_order": "mdy"}],
        ),
    ],
)
def test_what_the_data_cannot_tell_is_a_choice_and_is_not_picked(columns, alternatives):
    found = cpi_spark.inspect(pd.DataFrame(columns))
    assert found.choices == [alternatives]
    assert alternatives[0].keys().isdisjoint(found.options)


def test_over_an_hour_energy_and_power_need_no_choice():
    assert follow(pd.DataFrame({"t": HOURS, "v": KWH[:72]}))[0].options == FROM_START


def test_what_the_user_sets_stands():
    stamps = pd.date_range("2024-03-25", periods=288, freq="60min", tz="Europe/Rome")
    frame = pd.DataFrame({"t": stamps.tz_localize(None), "kW": KWH})
    assert cpi_spark.inspect(frame).options["timezone"] == "Europe/Berlin"
    found = cpi_spark.inspect(frame, timezone="UTC", kind="energy", label="end")
    assert found.options == {}
    assert "set kind to power" in " ".join(str(found).split())


def test_channels_are_kept_apart():
    channels = [
        {"Site": "a", "Flow": flow, "t": ENDS, "kWh": load(seed=len(flow))}
        for flow in ("in", "out")
    ]
    found, readings = follow(pd.concat(map(pd.DataFrame, channels)))
    assert found.options["id_column"] == ["Site", "Flow"]
    totals = readings.groupby("Flow")["energy"].sum()
    assert totals.tolist() == pytest.approx([one["kWh"].sum() for one in channels])


def test_corrections_are_told_from_channels():
    first = pd.DataFrame({"t": ENDS, "kWh": KWH, "updated_at": ENDS[-1]})
    later = first[50:60].assign(kWh=0.5, updated_at=ENDS[-1] + pd.Timedelta("1D"))
    found, readings = follow(pd.concat([later, first]))
    assert found.options == {"version_column": "updated_at", "kind": "energy"}
    assert readings["energy"].sum() == pytest.approx(KWH.sum() - KWH[50:60].sum() + 5)


def test_feed_in_is_signed():
    found, readings = follow(pd.DataFrame({"t": ENDS, "Net kWh": KWH - 0.2}))
    assert found.options == {"kind": "energy", "signed": True}
    assert readings["energy"].sum() == pytest.approx((KWH - 0.2).sum())


def test_a_register_on_few_rows_bounds_the_gaps():
    register = np.where(np.arange(len(KWH)) % 48 == 47, 900 + KWH.cumsum(), np.nan)
    frame = pd.DataFrame({"t": ENDS, "Verbrauch": KWH, "Zählerstand": register})
    found, readings = follow(frame.drop(range(100, 120)))
    assert found.options["register_column"] == "Zählerstand"
    assert readings["energy"].sum() == pytest.approx(KWH.sum())


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("Estado", "Real", "Estimada"),
        ("Status", "Wert ist gültig", "Wert fraglich/nicht belastbar"),
        ("Metodo_obtencion", "R", "E"),
        ("Type", "Actual", "Estimated"),
        ("is_estimated", False, True),
    ],
)
def test_a_status_column_is_found_and_its_values_are_listed(header, good, bad):
    frame = pd.DataFrame({"t": ENDS, "kWh": KWH, header: [good] * 281 + [bad] * 7})
    found, readings = follow(frame)
    assert f"281 '{good}', 7 '{bad}' (estimated)".lower() in " ".join(str(found).lower().split())
    assert readings["method"].eq("source").sum() == 7
    assert readings["energy"].sum() == pytest.approx(KWH.sum())


def test_codes_that_only_the_source_knows_are_a_choice():
    frame = pd.DataFrame({"t": ENDS, "kWh": KWH, "Status": ["X1"] * 281 + ["X7"] * 7})
    _, readings = follow(frame, pick=0)
    assert readings["method"].eq("source").sum() == 7


def test_of_utc_and_local_time_that_of_the_zone_is_read():
    frame = pd.DataFrame({"Time UTC": ENDS - pd.Timedelta("2h"), "Local": ENDS, "kWh": KWH})
    _, readings = follow(frame, timezone="Europe/Rome")
    assert readings["timestamp"][0] == pd.Timestamp("2024-05-12 22:15Z")


def test_the_jobs_own_output_can_be_read_again():
    filled = cpi_spark.impute(pd.DataFrame({"t": STARTS, "kWh": KWH}), kind="energy", label="start")
    assert follow(filled)[0].options == FROM_START


def test_a_frame_without_rows_has_no_readings():
    with pytest.raises(cpi_spark.CpiError, match="No readings"):
        cpi_spark.inspect(pd.DataFrame({"t": ENDS[:0], "kWh": KWH[:0]}))


def test_hour_numbers_are_no_meters_even_with_a_row_of_totals():
    frame = pd.DataFrame({"Fecha": HOURS.date.astype(str), "Hora": HOURS.hour + 1, "kWh": KWH[:72]})
    frame.loc[72] = ["Total", frame["Hora"].sum(), frame["kWh"].sum()]
    found, readings = follow(frame)
    assert found.options == {"kind": "energy"}
    assert readings["energy"].tolist() == pytest.approx(KWH[:72])


def test_serial_dates_beside_a_time_of_day_are_not_read_alone():
    days = (STARTS - pd.Timestamp("1899-12-30")).days
    with pytest.raises(cpi_spark.CpiError, match="No column holds stamps"):
        cpi_spark.inspect(pd.DataFrame({"Tag": days, "Zeit": STARTS.strftime("%H:%M"), "kWh": KWH}))
