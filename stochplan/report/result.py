"""A run's result as Python callers get it: it can show itself."""

from pathlib import Path

from stochplan.store.result import StoredResult, read_result


class Result(StoredResult):
    """A plan, and what is known of it. Printed or displayed, it shows its summary."""

    def __repr__(self) -> str:
        from stochplan.report.text.summary import summary_text

        return summary_text(self)

    def _repr_html_(self) -> str:
        from stochplan.report.text.summary import summary_html

        return summary_html(self)


def load_result(folder: str | Path) -> Result:
    """The result of an earlier run."""
    return Result(**vars(read_result(Path(folder))))
