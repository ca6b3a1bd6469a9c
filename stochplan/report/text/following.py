"""What an adaptive plan builds later, branch by branch."""

from dataclasses import dataclass

import pandas as pd

from stochplan.report.text.words import label, number
from stochplan.store.result import StoredResult

MOST_NAMES = 4


@dataclass(frozen=True)
class Branch:
    condition: str
    period: str
    chance: str
    cost: str
    """The present value if it comes."""
    builds: str
    depth: int


def branches(result: StoredResult) -> list[Branch]:
    """Each node after the first period, followed by those that can come from it."""
    tree = result.summary.get("tree") or []
    if result.status == "stopped" and not len(result.built):  # no advice to build nothing in each future
        return []

    def below(parent: int) -> list[Branch]:
        children = [at for at, node in enumerate(tree) if node["parent"] == parent]
        return [branch for at in children for branch in (_branch(result, tree[at], len(children)), *below(at))]

    return below(0)


def totals(result: StoredResult) -> str | None:
    """The whole cost in each future, or in the two extreme ones."""
    if not (costs := result.summary.get("cost_by_future")):
        return None
    named = [f"{number(costs[name])} in {name}" for name in sorted(costs, key=costs.get)]
    listed = ", ".join(named) if len(named) <= MOST_NAMES else f"from {named[0]} to {named[-1]}"
    return f"By future, the whole cost is {listed}. The totals above are weighted by each future's chance."


def _branch(result: StoredResult, node: dict, siblings: int) -> Branch:
    names, built = node["futures"], result.built
    rows = built[(built["period"] == node["period"]) & built["future"].isin(["", *names])]
    cost = number(float(rows["cost"].sum()) / node["probability"])
    listed = ", ".join(names[:MOST_NAMES]) + f" and {len(names) - MOST_NAMES} more" * (len(names) > MOST_NAMES)
    digits = 6 if any(0 < abs(factor - round(factor, 1)) < 0.005 for factor in node["seen"].values()) else 3
    seen = ", ".join(f"{name} \N{MULTIPLICATION SIGN} {factor:.{digits}g}" for name, factor in node["seen"].items())
    condition = f"{seen} ({listed})" if siblings > 1 and seen else listed
    builds = _in_short(rows[rows["future"].isin(["", names[0]])])
    return Branch(condition, str(node["period"]), f"{node['probability']:.0%}", cost, builds, node["period"] - 2)


def _in_short(rows: pd.DataFrame) -> str:
    parts = [
        f"{label(asset)} {option}".strip()
        + ": "
        + ", ".join(f"{row.quantity:,.6g} at {row.location}" for row in same.itertuples())
        for (asset, option), same in rows.groupby(["asset", "option"], sort=False)
    ]
    return "; ".join(parts) or "nothing"
