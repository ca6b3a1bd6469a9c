"""pandapower's transformers as branches."""

import cmath
import math

from stochplan.grid.formats.pandapower_files import Row
from stochplan.grid.network import Branch, TapChanger

WINDINGS = ("hv", "mv", "lv")
LOW_VOLTAGE_KV = 1.0
MOST_POSITIONS = 200


def two_winding(row: Row, name: str, ends: tuple[int, int], bus_kv: tuple[float, float], is_pi_model: bool) -> Branch:
    """The transformer at its present tap, as a pi section on the low-voltage side."""
    if row.get("tap_dependency_table") or row.get("tap_dependent_impedance"):
        raise ValueError("its tap follows a characteristic table. Give it tap_step_percent instead")
    if any(row.get(f"leakage_{part}_ratio_hv", 0.5) != 0.5 for part in ("resistance", "reactance")):
        raise ValueError("its leakage is split unevenly. Set both leakage ratios to 0.5")
    if abs(row["vkr_percent"]) > abs(row["vk_percent"]):
        raise ValueError("vkr_percent exceeds vk_percent. Correct them")
    winding_kv, shift_rad = tapped_windings(row)
    units, rating_mva = row.get("parallel", 1), row["sn_mva"]
    base = (winding_kv["lv"] / bus_kv[1]) ** 2 / units
    leakage = _from_magnitude(row["vk_percent"], row["vkr_percent"]) / 100 / rating_mva * base
    iron_mw = row.get("pfe_kw", 0.0) / 1000
    core = _from_magnitude(abs(row.get("i0_percent", 0.0)) / 100 * rating_mva, iron_mw).conjugate() / base
    impedance_pu, shunt_pu = (leakage, core) if is_pi_model else as_pi_section(leakage, core)
    return Branch(
        name,
        *ends,
        impedance_pu=impedance_pu,
        shunt_pu=shunt_pu,
        ratio=winding_kv["hv"] / winding_kv["lv"] * bus_kv[1] / bus_kv[0],
        shift_rad=shift_rad,
        rating_pu=rating_mva * units * row.get("df", 1.0) * usable_share(row) * bus_kv[1] / row["vn_lv_kv"],
        is_transformer=True,
        usable_share=usable_share(row),
        tap=_tap_changer(row, bus_kv[1]),
        windings_pu=(row["vn_hv_kv"] / bus_kv[0], row["vn_lv_kv"] / bus_kv[1]),
    )


def as_pi_section(leakage_pu: complex, core_pu: complex) -> tuple[complex, complex]:
    """The impedance and the shunt that equal a T model, whose core admittance lies in the middle of its leakage."""
    factor = 1 + leakage_pu * core_pu / 4
    return leakage_pu * factor, core_pu / factor


def usable_share(row: Row) -> float:
    """`max_loading_percent` as a share. Converters write 0 for no limit of its own."""
    return float(row.get("max_loading_percent", 0.0) / 100 or 1.0)


def _tap_changer(row: Row, low_kv: float) -> TapChanger | None:
    """The range of the first tap. It moves on load if the file says so, or if it feeds medium voltage."""
    side, step = row.get("tap_side"), row.get("tap_step_percent", 0.0) / 100
    first, last = round(row.get("tap_min", 0)), round(row.get("tap_max", 0))
    if side not in ("hv", "lv") or not step or first >= last or _changer(row, "tap") in ("Ideal", "Tabular"):
        return None
    neutral: float = row.get("tap_neutral", 0)
    position: float = row.get("tap_pos", neutral)

    def turns(at: float) -> float:
        return abs(_tap_factor(row, (at - neutral) * step, math.radians(row.get("tap_step_degree", 0.0))))

    present = turns(position)
    is_on_load = bool(row.get("oltc") or row.get("autoTap") or low_kv > LOW_VOLTAGE_KV)
    positions = range(first, min(last, first + MOST_POSITIONS) + 1)
    set_point_pu = row.get("autoTapSetp") if 0.5 < row.get("autoTapSetp", 0) < 1.5 else None
    relative = tuple(turns(each) / present for each in positions)
    return TapChanger(relative, first, side == "lv", is_on_load, set_point_pu, neutral)


def star_windings(row: Row) -> dict[str, Row]:
    """A three-winding transformer as three of two windings that meet in a star point at its high voltage."""
    rating = {side: row[f"sn_{side}_mva"] for side in WINDINGS}
    high_mid, mid_low, low_high = (
        _from_magnitude(row[f"vk_{side}_percent"], row[f"vkr_{side}_percent"]) / min(rating[side], rating[other])
        for side, other in (("hv", "mv"), ("mv", "lv"), ("lv", "hv"))
    )
    total = (high_mid + mid_low + low_high) / 2
    windings = {}
    for side, opposite in zip(WINDINGS, (mid_low, low_high, high_mid), strict=True):
        percent = (total - opposite) * rating[side]
        winding = {
            "sn_mva": rating[side],
            "vn_hv_kv": row["vn_hv_kv"],
            "vn_lv_kv": row[f"vn_{side}_kv"],
            "vk_percent": math.copysign(abs(percent), percent.imag),
            "vkr_percent": percent.real,
            "shift_degree": row.get(f"shift_{side}_degree", 0.0),
            "max_loading_percent": row.get("max_loading_percent", 0.0),
        }
        if side == row.get("loss_side", "hv"):
            winding |= {key: row.get(key, 0.0) for key in ("pfe_kw", "i0_percent")}
        if side == row.get("tap_side"):
            winding |= {key: value for key, value in row.items() if key.startswith("tap_")}
            winding["tap_side"] = "hv" if (side == "hv") != bool(row.get("tap_at_star_point")) else "lv"
        windings[side] = winding
    return windings


def has_doubtful_tap(row: Row, tap: str) -> bool:
    """Whether a tap is off neutral, but so incomplete that pandapower ignores it. We apply it."""
    moved = row.get(f"{tap}_pos", row.get(f"{tap}_neutral", 0)) != row.get(f"{tap}_neutral", 0)
    is_complete = f"{tap}_neutral" in row and _changer(row, tap) not in (None, "Tabular")
    return bool(moved and row.get(f"{tap}_step_percent") and row.get(f"{tap}_side") and not is_complete)


def _changer(row: Row, tap: str) -> str | None:
    kind = row.get(f"{tap}_changer_type")
    return None if kind in (None, "", "nan", "None") else str(kind)


def tapped_windings(row: Row) -> tuple[dict[str, float], float]:
    """The voltage of each winding in kV, and the phase shift in radians, at the present taps."""
    winding_kv = {"hv": row["vn_hv_kv"], "lv": row["vn_lv_kv"]}
    shift_rad = math.radians(row.get("shift_degree", 0.0))
    for tap in ("tap", "tap2"):
        side = row.get(f"{tap}_side")
        if side not in winding_kv or f"{tap}_pos" not in row:
            continue
        steps, sign = row[f"{tap}_pos"] - row.get(f"{tap}_neutral", 0), 1 if side == "hv" else -1
        change = steps * row.get(f"{tap}_step_percent", 0.0) / 100
        step_rad = math.radians(row.get(f"{tap}_step_degree", 0.0))
        if _changer(row, tap) == "Ideal":
            shift_rad += sign * (steps * step_rad or 2 * math.asin(change / 2))
        else:
            factor = _tap_factor(row, change, step_rad)
            winding_kv[side] *= abs(factor)
            shift_rad += sign * cmath.phase(factor)
    return winding_kv, shift_rad


def _tap_factor(row: Row, change: float, step_rad: float) -> complex:
    """What a tap makes of its winding's voltage. At a star point it acts from the winding's other end."""
    factor = 1 + cmath.rect(change, step_rad)
    return 1 / factor if row.get("tap_at_star_point") else factor


def _from_magnitude(magnitude: float, real: float) -> complex:
    return complex(real, math.copysign(math.sqrt(max(magnitude**2 - real**2, 0.0)), magnitude))
