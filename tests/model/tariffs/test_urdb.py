"""Records of the Utility Rate Database, billed beside NREL's PySAM."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

import pp_cpts

TIME = pd.date_range("2018-01-01", "2019-01-01", freq="15min", inclusive="left")  # PySAM's year starts on a Monday


def draw_kw(seed):
    generator = np.random.default_rng(seed)
    return pd.Series(generator.gamma(3, 100, len(TIME)) * generator.uniform(0.1, 1.5, 13)[TIME.month], TIME)


def pysam_bill(record, load_kw):
    rates = pytest.importorskip("PySAM.Utilityrate5")
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    model = rates.new()
    model.ElectricityRates.assign(URDBv8_to_ElectricityRates(copy.deepcopy(record)) | {"rate_escalation": [0]})
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": [0] * len(load_kw), "degradation": [0]})
    model.Load.load = load_kw.tolist()
    model.execute()
    return np.array(model.Outputs.year1_monthly_utility_bill_wo_sys)


def random_record(seed):
    generator = np.random.default_rng(seed)

    def structure(n_periods, limit, rate, **more):
        limits = [{"max": float(end)} for end in np.cumsum(generator.uniform(0.3, 1, generator.integers(3)) * limit)]
        return [
            [{"rate": generator.uniform(0, rate), "adj": rate / 50, **more, **end} for end in [*limits, {}]]
            for _ in range(n_periods)
        ]

    def schedules(kind):
        seasons = generator.integers(3, size=(2, 3, 8)).repeat(3, axis=2)[:, generator.integers(3, size=12)]
        return {f"{kind}{days}schedule": table.tolist() for days, table in zip(("weekday", "weekend"), seasons)}

    unit, limit = [("kWh", 1e5), ("kWh daily", 3e3), ("kWh/kW", 90)][seed % 3]
    least, least_unit = [(4e4, "$/month"), (1200, "$/day"), (9e5, "$/year"), (0, "$/month")][seed % 4]
    return {
        "energyratestructure": structure(3, limit, 0.2, unit=unit),
        "demandratestructure": structure(3, 700, 10),
        "flatdemandstructure": structure(2, 700, 10),
        "flatdemandmonths": generator.integers(2, size=12).tolist(),
        **schedules("energy"),
        **schedules("demand"),
        "fixedchargefirstmeter": 90.0,
        "fixedchargeunits": ["$/month", "$/day", "$/year"][generator.integers(3)],
        "mincharge": least,
        "minchargeunits": least_unit,
    }


def read(folder, document, **arguments):
    (path := folder / "rate.json").write_text(json.dumps(document))
    return pp_cpts.read_urdb(path, **arguments)


@pytest.mark.parametrize("seed", range(12))
def test_random_records_are_billed_as_pysam_bills_them(seed, tmp_path):
    bill = read(tmp_path, {"items": [record := random_record(seed)]}).bill(draw_kw(seed) / 1000)
    np.testing.assert_allclose(bill["total"], pysam_bill(record, draw_kw(seed)), rtol=1e-4)


def tier(rate, end=None, unit="kWh"):
    return {"rate": rate, "unit": unit} | ({"max": end} if end else {})


def with_energy_tiers(*tiers):
    return random_record(3) | {"energyratestructure": [list(tiers)] * 3}


def mixed_record(seed):
    """Tiers in kWh within the first block in kWh/kW, each by the month or the day, and demand rates of either sign."""
    generator = np.random.default_rng(seed)

    def limits(unit, ends):
        return [(end / 30, f"{unit} daily") if generator.random() < 0.4 else (end, unit) for end in ends]

    blocks = limits("kWh/kW", generator.uniform(30, 200) * np.array([1, 1.4, 2])[: generator.integers(1, 4)])
    nested = limits("kWh", generator.uniform(5e3, 5e4) * np.array([1, 2, 4])[: generator.integers(1, 4)])
    nested += [[], [(None, "kWh")], [(1e38, "kWh")]][seed % 3]
    ends = (
        [blocks[0], *nested, *blocks[1:], (None, "kWh/kW")] if seed % 5 else [*limits("kWh", [2e4, 9e4]), (None, "kWh")]
    )
    record = random_record(seed)
    record["energyratestructure"] = [[tier(generator.uniform(0, 0.2), *end) for end in ends] for _ in range(3)]
    for tiers in record["demandratestructure"] + record["flatdemandstructure"]:
        for demand_tier in tiers:
            demand_tier["rate"] -= 4
    return record


@pytest.mark.parametrize("seed", range(10))
def test_mixed_tier_units_and_demand_credits_are_billed_as_pysam_bills_them(seed, tmp_path):
    bill = read(tmp_path, record := mixed_record(seed)).bill(draw_kw(seed) / 1000)
    np.testing.assert_allclose(bill["total"], pysam_bill(record, draw_kw(seed)), rtol=1e-4)


@pytest.mark.parametrize(
    ("record", "note"),
    [
        *(
            (random_record(0) | {"endDate": end}, "expired on 2020-01-01")
            for end in (
                1577836800,
                "2020-01-01",
                {"$date": "2020-01-01T00:00:00Z"},
                {"$date": {"$numberLong": "1577836800000"}},
            )
        ),
        (random_record(0) | {"enddate": "soon"}, "is no date"),
        (with_energy_tiers(tier(0.1, 500), tier(0.2, 900)), "PySAM bills nothing"),
        (with_energy_tiers(tier(0.1, 50, "kWh/kW"), tier(0.2)), "billed as the next block"),
        (with_energy_tiers(tier(-0.1)), "below 0"),
        (with_energy_tiers(tier(0.1, 500), tier(0.2)) | {"dgrules": "Net Billing Hourly"}, "not applied: dgrules"),
    ],
)
def test_an_expired_record_and_a_departure_from_pysam_get_a_note(record, note, tmp_path):
    with pytest.warns(pp_cpts.CptsWarning, match=note):
        read(tmp_path, record)


@pytest.mark.filterwarnings("error")
def test_a_record_in_force_with_tiny_rates_raises_no_alarm(tmp_path):
    sheet = read(tmp_path, with_energy_tiers(tier(0.0005)) | {"enddate": "2200-01-01"})
    assert {charge.per_mwh for charge in sheet.energy} == {0.5}


@pytest.mark.filterwarnings("ignore:.*demandreactivepowercharge")
@pytest.mark.parametrize("name", ["sce_tou8_d", "smud_tod3", "fpl_gsld1"])
def test_real_records_are_billed_as_pysam_bills_them(shared, name):
    document = json.loads((path := shared / f"real/urdb/{name}.json").read_text())
    expected = pysam_bill(document.get("items", [document])[0], draw_kw(0))
    np.testing.assert_allclose(pp_cpts.read_urdb(path).bill(draw_kw(0) / 1000)["total"], expected, rtol=1e-4)


def test_older_flattened_and_bulk_names_give_the_same_sheet(tmp_path):
    record = random_record(0) | {"fixedchargeunits": "$/month"}
    older = {name: value for name, value in record.items() if not name.startswith(("fixed", "min"))}
    older |= {"fixedmonthlycharge": 90, "minmonthlycharge": 4e4}
    bulk, flattened = {}, {}
    for name, value in record.items():
        if name.endswith("structure"):
            bulk[name.replace("structure", "Strux")] = [{"someTiers": tiers} for tiers in value]
            flattened |= {
                f"{name}/period{period}/tier{number}{part}": cell
                for period, tiers in enumerate(value)
                for number, tier in enumerate(tiers)
                for part, cell in tier.items()
            }
        else:
            bulk[name.replace("schedule", "Sched")] = value
            flattened[name] = value if isinstance(value, str) else json.dumps(value)
    assert read(tmp_path, older) == read(tmp_path, [bulk]) == read(tmp_path, flattened) == read(tmp_path, record)


@pytest.mark.parametrize(
    "field",
    [
        {"demandratchetpercentage": [0.8] * 12},
        {"lookbackPercent": 0.5},
        {"coincidentratestructure": [[{"rate": 3}]]},
        {"fueladjustmentsmonthly": [0.01] * 12},
        {"demandreactivepowercharge": 0.66},
        {"flatdemandunit": "kVA"},
    ],
    ids=lambda field: next(iter(field)),
)
def test_a_field_that_is_not_applied_is_named(field, tmp_path):
    with pytest.warns(pp_cpts.CptsWarning, match=f"not applied: {next(iter(field)).lower()}"):
        read(tmp_path, random_record(0) | {"demandratchetpercentage": [0] * 12} | field)


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"items": []}, "holds no record"),
        ({"name": "only a title"}, "detail=full"),
        ({"items": [{"label": "a"}, {"label": "b"}]}, "Choose one with label="),
        (random_record(0) | {"energyweekendschedule": [[0] * 24]}, "energyweekendschedule must hold"),
        (random_record(0) | {"flatdemandmonths": [7] * 12}, "period 7"),
        (with_energy_tiers(tier(0.1, 900), tier(0.2, 50, "kWh/kW"), tier(0.3, unit="kWh/kW")), "in several ways"),
        (with_energy_tiers(tier(0.1, 50, "kWh/hp"), tier(0.3, unit="kWh/hp")), "unknown unit 'kwh/hp'"),
        (with_energy_tiers(tier(0.1, 900), tier(0.2, 30, "kWh daily"), tier(0.3)), "does not rise"),
        (random_record(0) | {"minchargeunits": "$/week"}, "minchargeunits"),
    ],
)
def test_a_faulty_record_is_refused(document, message, tmp_path):
    with pytest.raises(pp_cpts.InputError, match=message):
        read(tmp_path, document)
