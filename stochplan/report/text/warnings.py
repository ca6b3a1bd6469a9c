"""The warnings of a result, by their weight."""

from typing import Any

from stochplan.findings import Finding, Severity, Topic
from stochplan.report.text.answer import unserved_share
from stochplan.report.text.words import percent

# The kind of demand, and the shares of it from which a shortfall is notable and serious.
UNSERVED = {Topic.UNSERVED_LOAD: ("load", 1e-5, 1e-3), Topic.UNSERVED_EV: ("ev", 0.01, 0.05)}
CALM = {Topic.UNSERVED_LOAD: "Unserved load", Topic.UNSERVED_EV: "Unserved charging"}
# How results without `findings` begin the warnings of these topics.
STORED_LEADS = {
    "UNSERVED LOAD": Topic.UNSERVED_LOAD,
    "UNSERVED EV CHARGING": Topic.UNSERVED_EV,
    "AC VIOLATION": Topic.AC_VIOLATION,
    "LIMIT BROKEN": Topic.BROKEN_LIMIT,
    "THE AC POWER FLOW": Topic.AC_VIOLATION,
}


def unserved_severity(topic: Topic, summary: dict[str, Any]) -> Severity:
    kind, notable, serious = UNSERVED[topic]
    share = unserved_share(summary, kinds=(kind,))
    return Severity.SERIOUS if share is None else list(Severity)[(share < serious) + (share < notable)]


def weighted_warnings(summary: dict[str, Any], calm: bool = False) -> list[Finding]:
    """Each once, the weightiest first, and without the headline. Only serious ones keep their capitals if `calm`."""
    found = (each for each in dict.fromkeys(_findings(summary)) if each.topic != Topic.HEADLINE)
    return sorted(
        (_with_share(each, summary, calm) for each in found), key=lambda each: list(Severity).index(each.severity)
    )


def _findings(summary: dict[str, Any]) -> list[Finding]:
    if "findings" in summary:
        return [Finding(Topic(each["topic"]), Severity(each["severity"]), each["text"]) for each in summary["findings"]]
    return [_from_stored_text(text, summary) for text in summary["warnings"]]


def _from_stored_text(text: str, summary: dict[str, Any]) -> Finding:
    """Results from before 2.0.0 have only the words."""
    topic = next((topic for lead, topic in STORED_LEADS.items() if text.startswith(lead)), Topic.INPUT)
    severity = Severity.NOTABLE if topic == Topic.INPUT else Severity.SERIOUS
    severity = unserved_severity(topic, summary) if topic in UNSERVED else severity
    return Finding(Topic.HEADLINE if text == summary.get("headline") else topic, severity, text)


def _with_share(finding: Finding, summary: dict[str, Any], calm: bool) -> Finding:
    if finding.topic not in UNSERVED or (share := unserved_share(summary, kinds=UNSERVED[finding.topic][:1])) is None:
        return finding
    lead, _, rest = finding.text.partition(":")
    lead = CALM[finding.topic] if calm and finding.severity != Severity.SERIOUS else lead
    return finding._replace(text=f"{lead}, {percent(share)} of its demand:{rest}")
