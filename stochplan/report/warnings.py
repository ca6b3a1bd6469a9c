"""How much each warning of a result weighs."""

from typing import Any, Literal, NamedTuple

from stochplan.report.answer import unserved_share
from stochplan.report.words import percent

Weight = Literal["serious", "notable", "minor"]
WEIGHTS: tuple[Weight, ...] = ("serious", "notable", "minor")
# The kind of demand, and the shares of it from which a shortfall is notable and serious.
UNSERVED = {
    "UNSERVED LOAD": ("load", 1e-5, 1e-3),
    "UNSERVED EV CHARGING": ("ev", 0.01, 0.05),
}
CALM = {"UNSERVED LOAD": "Unserved load", "UNSERVED EV CHARGING": "Unserved charging", "AC VIOLATION": "AC violation"}
# Rarer than this, and this small in all (p.u. or shares of a rating), AC violations are only notable.
RARE_SHARE_OF_HOURS, SMALL_VIOLATION = 1e-3, 0.01


class Weighted(NamedTuple):
    weight: Weight
    text: str
    """With its opening words in capitals, which scripts look for in a job's output."""

    @property
    def calm_text(self) -> str:
        lead = next((each for each in CALM if self.text.startswith(each)), "")
        return self.text.replace(lead, CALM[lead], 1) if lead and self.weight != "serious" else self.text


def weighted_warnings(summary: dict[str, Any]) -> list[Weighted]:
    """Each once, the weightiest first, and without the headline."""
    texts = (text for text in dict.fromkeys(summary["warnings"]) if text != summary.get("headline"))
    return sorted((_weighted(text, summary) for text in texts), key=lambda each: WEIGHTS.index(each.weight))


def _weighted(text: str, summary: dict[str, Any]) -> Weighted:
    lead, _, rest = text.partition(":")
    if lead in UNSERVED and (share := unserved_share(summary, kinds=UNSERVED[lead][:1])) is not None:
        _, notable, serious = UNSERVED[lead]
        weight = WEIGHTS[(share < serious) + (share < notable)]
        return Weighted(weight, f"{lead}, {percent(share)} of its demand:{rest}")
    if text.startswith("AC VIOLATION") and (ac := summary["ac"]):
        is_small = ac["hours_in_violation"] < RARE_SHARE_OF_HOURS * ac["hours"] and ac["violation"] < SMALL_VIOLATION
        return Weighted("notable" if is_small else "serious", text)
    return Weighted("serious" if text[:2].isupper() else "notable", text)
