"""The `given` table."""

from typing import Annotated, Literal

from pydantic import BeforeValidator

from stochplan.case.base import Count, File, Table

Files = Annotated[
    tuple[File, ...], BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
]


class Given(Table):
    """What the plan starts from. Each key takes a file in the form of `plan.csv`, or a list of them."""

    existing: Files = ()
    """What is there already. It serves from the start and costs only its upkeep."""
    built_periods: Count | Literal["all"] | None = None
    """The last `period` of those files that has been built, or `all`. Later rows are left out, so they are still to be
    bought. The default is 1."""
    committed: Files = ()
    """What must be built, in the period that each row names. It is part of the plan and of its cost."""
