"""Parallel branches as one."""

import cmath
import math
from dataclasses import replace

from stochplan.errors import InputError
from stochplan.grid.network import Branch


def merge_parallel(group: list[Branch], grid_name: str) -> tuple[Branch, dict[int, complex]]:
    """The branch, and the shunts by bus, with the same admittance matrix as the group.

    Its rating is the total current at which the first member reaches its own. Their taps move together.
    """
    first = group[0]
    if len(group) == 1:
        return first, {}
    group = [each if each.from_bus == first.from_bus else each.turned() for each in group]
    for each in group:
        if abs(cmath.exp(1j * each.shift_rad) - cmath.exp(1j * first.shift_rad)) > 1e-9:
            raise InputError(
                f"{grid_name}: the parallel branches '{first.name}' and '{each.name}' shift the phase differently. "
                "Give them the same shift, or take one out of service."
            )
    transfer = sum(1 / (each.impedance_pu * each.ratio) for each in group)
    if not transfer:
        raise InputError(f"{grid_name}: the branches parallel to '{first.name}' cancel it out. Correct their signs.")
    alike = all(math.isclose(each.ratio, first.ratio, rel_tol=1e-12) for each in group)
    ratio = first.ratio if alike else abs(sum(1 / each.impedance_pu for each in group) / transfer)
    series = transfer * ratio
    lengths = [each.length_km for each in group if each.length_km is not None]
    merged = replace(
        first,
        impedance_pu=1 / series,
        shunt_pu=sum(each.shunt_pu for each in group),
        ratio=ratio,
        rating_pu=min(each.rating_pu * abs(series * each.impedance_pu) for each in group),
        is_transformer=any(each.is_transformer for each in group),
        tap=next((each.tap for each in group if each.tap), None),
        length_km=max(lengths, default=None),
        aliases=first.aliases + tuple(name for each in group[1:] for name in (each.name, *each.aliases)),
    )
    if alike:
        return merged, {}
    return merged, {
        first.from_bus: sum(_own(each) / each.ratio**2 for each in group) - _own(merged) / ratio**2,
        first.to_bus: sum(map(_own, group)) - _own(merged),
    }


def _own(branch: Branch) -> complex:
    return 1 / branch.impedance_pu + branch.shunt_pu / 2
