"""Tiny random feeders, each planned and then judged by trying every plan in a power flow that shares no code with ours.

    python -m benchmarks.proof_trials 1000

All cases are synthetic. A case is faulty if its bound lies above the cost of a plan that keeps its limits, if it is
called infeasible though one does, or if its plan is called solved and fails or has another cost.
"""

import argparse
import logging
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import stochplan

KV, LOW_PU, HIGH_PU = 20.0, 0.95, 1.05
AMPERES_PER_PU = 1000 / 3**0.5 / KV
OLD_OHM_PER_KM, NEW_OHM_PER_KM, NEW_RATING_A = 0.5 + 0.35j, 0.16 + 0.12j, 600.0
VOLTAGE_TOLERANCE_PU, RATING_TOLERANCE = 0.001, 0.01
# A controller rests at either of two steps that are this nearly as good.
HYSTERESIS_PU = 2e-4
TIE_BREAK_PER_KWH = 1e-6
UNSERVED_PER_KWH, LEAST_CLOSED_SHARE = 10.0, 0.95


@dataclass(frozen=True)
class Feeder:
    """Line `k` feeds bus `k + 1`, and bus 0 is the source. Power is in MVA."""

    parent: np.ndarray
    length_km: np.ndarray
    rating_a: np.ndarray
    load_mva: np.ndarray
    load_factor: np.ndarray
    generator_bus: int
    generation_mw: np.ndarray
    is_curtailable: bool
    must_serve: bool
    zip_shares: tuple[float, float]
    price_per_kwh: float
    cable_per_km: float | None
    regulator_cost: float
    steps: int
    step_pu: float
    set_point_pu: float | None
    """None where the taps are dispatched."""
    has_first_tap: bool
    capacitor_bus: int
    unit_mvar: float
    most_units: int

    @classmethod
    def drawn(cls, seed: int) -> "Feeder":
        rng = np.random.default_rng(seed)
        lines, hours = int(rng.integers(2, 4)), int(rng.choice([1, 3, 6]))
        parent, length_km = (
            np.array([rng.integers(max(k - 1, 0), k + 1) for k in range(lines)]),
            rng.uniform(2, 9, lines),
        )
        load_mw = rng.uniform(0.2, 1, lines)
        load_mw *= rng.uniform(0.04, 0.11) * KV**2 / (0.62 * length_km.sum() * 0.7) / load_mw.sum()
        steps, step_pu = ((4, 0.025), (3, 0.02), (5, 0.0125))[rng.integers(3)]
        generation_mw = rng.uniform(0, 1, hours) ** 0.5 * load_mw.sum() * rng.uniform(1, 2.2) * (rng.random() < 0.5)
        return cls(
            parent,
            length_km.round(2),
            (rng.uniform(0.85, 2.2, lines) * load_mw.sum() * AMPERES_PER_PU).round().clip(20, 550),
            load_mw.round(3) * (1 + 1j * rng.choice([0.2, 0.35, 0.5], lines)),
            np.append(1.0, rng.uniform(0.2, 1, hours - 1)).round(3),
            int(rng.integers(1, lines + 1)),
            rng.permutation(generation_mw).round(3),
            bool(rng.random() < 0.3),
            bool(rng.random() < 0.5),
            (0.4, 0.2) if rng.random() < 0.3 else (0.0, 0.0),
            float(rng.choice([0, 0, 0.1])),
            float(rng.integers(15, 90) * 1000) if rng.random() < 0.8 else None,
            float(rng.integers(40, 180) * 1000),
            steps,
            step_pu,
            None if rng.random() < 0.35 else float(rng.choice([1.0, 1.02, 1.03, 1.04])),
            bool(rng.random() < 0.25),
            int(rng.integers(1, lines + 1)),
            round(float(load_mw.sum() * rng.uniform(0.2, 0.7)), 1) or 0.1,
            int(rng.choice([0, 1, 2])),
        )

    def line_name(self, line: int) -> str:
        return f"b{self.parent[line]}-b{line + 1}"

    def case(self, folder: Path) -> dict[str, Any]:
        buses, peak_mw = np.arange(len(self.parent) + 1), self.generation_mw.max()
        load_kva = np.append(0, self.load_mva) * 1000
        columns = {"bus": [f"b{each}" for each in buses], "voltage_kv": KV, "load_kw": load_kva.real}
        columns["source_voltage_pu"] = np.where(buses, np.nan, 1.0)
        columns |= {"load_kvar": load_kva.imag, "generation_kw": (buses == self.generator_bus) * peak_mw * 1000}
        pd.DataFrame(columns).to_csv(folder / "buses.csv", index=False)
        ohm = OLD_OHM_PER_KM * self.length_km
        lines = {"from_bus": [f"b{each}" for each in self.parent], "to_bus": columns["bus"][1:]}  # type: ignore[index]
        lines |= {"r_ohm": ohm.real, "x_ohm": ohm.imag, "rating_a": self.rating_a, "length_km": self.length_km}
        pd.DataFrame(lines).to_csv(folder / "lines.csv", index=False)
        steps = {"steps": self.steps, "step_pu": self.step_pu}
        steps |= {"set_point_pu": self.set_point_pu} if self.set_point_pu else {}
        load = {"profile": pd.Series(self.load_factor), "must_serve": self.must_serve}
        case: dict[str, Any] = {
            "grid": {"source": str(folder / "buses.csv")},
            "time": {"hours": len(self.load_factor)},
            "economics": {"years_per_period": 1, "discount_rate": 0},
            "energy": {"price_per_kwh": self.price_per_kwh},
            "load": load | dict(zip(("impedance_share", "current_share"), self.zip_shares, strict=True)),
            "regulators": {"cost": self.regulator_cost, **steps},
            "solve": {"explain_seconds": 0},
        }
        if self.has_first_tap or not self.set_point_pu:
            case["grid"]["taps"] = "voltage_control" if self.set_point_pu else "dispatched"
        if self.has_first_tap:
            case["grid"]["tap_ranges"] = {self.line_name(0): steps}
        if peak_mw:
            case["generation"] = {
                "profile": pd.Series(self.generation_mw / peak_mw),
                "curtailable": self.is_curtailable,
            }
        if self.cable_per_km:
            cable = {"r_ohm_per_km": NEW_OHM_PER_KM.real, "x_ohm_per_km": NEW_OHM_PER_KM.imag, "rating_a": NEW_RATING_A}
            case["reinforcement"] = {"conductors": {"big": cable | {"cost_per_km": self.cable_per_km}}}
        if self.most_units:
            bank = {"cost_per_kvar": 10, "unit_kvar": self.unit_mvar * 1000, "max_units": self.most_units}
            case["capacitors"] = bank | {"sites": [f"b{self.capacitor_bus}"], "switched": True}
        return case


class Plan(NamedTuple):
    cables: tuple[bool, ...]
    regulators: tuple[bool, ...]
    units: int

    def investment(self, feeder: Feeder) -> float:
        cables = (feeder.cable_per_km or 0) * feeder.length_km @ np.array(self.cables)
        return float(cables + feeder.regulator_cost * sum(self.regulators) + self.units * feeder.unit_mvar * 10_000)


def energy_costs(feeder: Feeder, plan: Plan, shed_mw: np.ndarray, fed_mw: np.ndarray, is_tolerant: bool) -> np.ndarray:
    """The yearly cost of each hour's import in each setting of the taps and the bank. NaN where that does not hold.

    `shed_mw` is hours by lines. With `is_tolerant` the limits have their tolerance, and a tap rests at any step at
    which a controller might. Without it, a tap must be clearly at its best.
    """
    lines, positions = len(feeder.parent), range(-feeder.steps, feeder.steps + 1)
    moves = [has or (line == 0 and feeder.has_first_tap) for line, has in enumerate(plan.regulators)]
    axes = [*(positions if each else range(1) for each in moves), range(plan.units + 1)]
    settings = np.array(list(product(*axes)))
    gain, z = 1 + feeder.step_pu * settings[:, :-1].T[:, None], np.where(plan.cables, NEW_OHM_PER_KM, OLD_OHM_PER_KM)
    z = z * feeder.length_km / KV**2
    voltage = np.ones((lines + 1, len(fed_mw), len(settings)), dtype=complex)
    with np.errstate(all="ignore"):
        for _ in range(25):
            size, (by_impedance, by_current) = np.abs(voltage[1:]), feeder.zip_shares
            drawn = np.outer(feeder.load_mva, feeder.load_factor)[:, :, None]
            drawn = drawn * (1 + by_impedance * (size**2 - 1) + by_current * (size - 1))
            drawn -= (shed_mw * feeder.load_mva / feeder.load_mva.real).T[:, :, None]
            drawn[feeder.generator_bus - 1] -= fed_mw[:, None]
            drawn[feeder.capacitor_bus - 1] -= (
                1j * feeder.unit_mvar * settings[:, -1] * size[feeder.capacitor_bus - 1] ** 2
            )
            current = np.concatenate([0 * voltage[:1], (drawn / voltage[1:]).conj()])
            for line in reversed(range(lines)):
                current[feeder.parent[line]] += current[line + 1] * gain[line]
            before = voltage.copy()
            for line in range(lines):
                voltage[line + 1] = gain[line] * (
                    voltage[feeder.parent[line]] - z[line] * current[line + 1] * gain[line]
                )
        size, rating_a = np.abs(voltage[1:]), np.where(plan.cables, NEW_RATING_A, feeder.rating_a)[:, None, None]
        holds = np.abs(size - 1) <= HIGH_PU - 1 + (VOLTAGE_TOLERANCE_PU + 1e-5) * is_tolerant
        holds &= np.abs(current[1:]) * np.maximum(gain, 1) * AMPERES_PER_PU <= rating_a * (
            1 + (RATING_TOLERANCE + 1e-4) * is_tolerant
        )
        for line in np.flatnonzero(moves) if feeder.set_point_pu else ():
            for step in (-1, 1):
                # The next step as a controller expects it, and as it turns out.
                expected_pu = size[line] * (1 + step * feeder.step_pu / gain[line])
                true_pu = np.roll(size[line].reshape(-1, *map(len, axes)), -step, 1 + line).reshape(expected_pu.shape)
                misses_pu = np.abs(np.array([expected_pu, true_pu]) - feeder.set_point_pu)
                gained_pu = np.abs(size[line] - feeder.set_point_pu) - (np.fmax if is_tolerant else np.fmin)(*misses_pu)
                holds[line] &= (gained_pu <= (HYSTERESIS_PU + 2e-5) * is_tolerant) | (
                    settings[:, line] == step * feeder.steps
                )
        holds = holds.all(axis=0) & (np.abs(voltage - before).max(axis=0) < 1e-6)
    return np.where(holds, current[0].real.clip(0) * 1000 * feeder.price_per_kwh * 8760 / len(fed_mw), np.nan)


def best_cost(feeder: Feeder, below: float) -> float:
    """That of the cheapest plan which serves all load within its limits, if that is `below` some cost."""
    lines, best = len(feeder.parent), below
    cables = product([False, True] if feeder.cable_per_km else [False], repeat=lines)
    regulators = [each for each in product([False, True], repeat=lines) if not (each[0] and feeder.has_first_tap)]
    plans = [Plan(*each) for each in product(cables, regulators, range(feeder.most_units + 1))]
    shares, no_shedding = (
        np.linspace(0, 1, 6) if feeder.is_curtailable else [1.0],
        np.zeros((len(feeder.load_factor), lines)),
    )
    for plan in sorted(plans, key=lambda each: each.investment(feeder)):
        if plan.investment(feeder) < best:
            costs = np.hstack(
                [energy_costs(feeder, plan, no_shedding, share * feeder.generation_mw, False) for share in shares]
            )
            best = min(best, plan.investment(feeder) + np.nan_to_num(costs, nan=np.inf).min(axis=1).sum())
    return best


def faults_of_plan(feeder: Feeder, result: stochplan.Result) -> list[str]:
    """Operates the result's plan with the result's shedding and curtailing."""
    built, lines, dispatch = result.built, range(len(feeder.parent)), result.tables["dispatch"]
    has = {(row.asset, row.location): row.quantity for row in built.itertuples()}
    plan = Plan(
        *(tuple((asset, feeder.line_name(line)) in has for line in lines) for asset in ("reinforcement", "regulator")),  # type: ignore[arg-type]
        round(has.get(("capacitor", f"b{feeder.capacitor_bus}"), 0)),
    )
    shed_mw, times = np.zeros((len(dispatch), len(lines))), dispatch["time"].tolist()
    for row in result.tables["unserved"].itertuples():
        shed_mw[times.index(row.time), int(row.location[1:]) - 1] += row.unserved_kw / 1000
    fed_mw = feeder.generation_mw - np.asarray(dispatch.get("curtailed_generation_kw", 0.0)) / 1000
    costs = energy_costs(feeder, plan, shed_mw, fed_mw, is_tolerant=True)
    if np.isnan(costs).all(axis=1).any() or (feeder.must_serve and shed_mw.any()):
        return ["the plan fails"]
    fixed = plan.investment(feeder) + shed_mw.sum() * 1000 * UNSERVED_PER_KWH * 8760 / len(fed_mw)
    least, most = fixed + np.nanmin(costs, axis=1).sum(), fixed + np.nanmax(costs, axis=1).sum()
    is_true = least * (1 - 1e-4) - 100 <= (result.cost or 0.0) <= most * (1 + 1e-4) + 100
    return [] if is_true else [f"the cost is {result.cost:,.0f}, and not from {least:,.0f} to {most:,.0f}"]


def trial(seed: int) -> tuple[str, list[str]]:
    """The status of this seed's case, and its faults."""
    logging.getLogger("stochplan").setLevel(logging.ERROR)
    feeder = Feeder.drawn(seed)
    with tempfile.TemporaryDirectory() as folder:
        try:
            result = stochplan.plan(feeder.case(Path(folder)))
        except Exception as error:
            return "crashed", [repr(error)]
    bound = np.inf if result.status == "infeasible" else (result.lower_bound or 0.0) * (1 - 1e-4) - 1
    # Where energy is free, the bound includes the price that breaks ties, on losses and twice on curtailment.
    bound -= (not feeder.price_per_kwh) * 2 * TIE_BREAK_PER_KWH * 8760 * 1000 * feeder.generation_mw.mean()
    faults = faults_of_plan(feeder, result) if result.summary["holds"] and result.status != "infeasible" else []
    if result.status == "solved" and not result.summary["holds"]:
        faults.append("solved with a plan that does not hold")
    if (best := best_cost(feeder, bound)) < bound:
        faults.append(f"a plan costs {best:,.0f}, below the bound of {bound:,.0f}")
    return result.status, faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, statuses, faulty = parser.parse_args(), Counter[str](), 0
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    with ProcessPoolExecutor() as pool:
        for seed, (status, faults) in zip(seeds, pool.map(trial, seeds), strict=True):
            statuses[status], faulty = statuses[status] + 1, faulty + bool(faults)
            if faults or status == "stopped":
                print(f"seed {seed}: {status}. {'; '.join(faults)}", flush=True)
    closed = (statuses["solved"] + statuses["infeasible"]) / len(seeds)
    print(f"{faulty} faulty of {len(seeds)}; {closed:.1%} close their gap or are proven infeasible: {dict(statuses)}")
    return int(faulty > 0 or closed < LEAST_CLOSED_SHARE)


if __name__ == "__main__":
    raise SystemExit(main())
