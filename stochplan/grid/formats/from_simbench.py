"""SimBench's grids by their codes."""

import warnings
from functools import lru_cache
from typing import Any

from stochplan.errors import InputError, suggest
from stochplan.grid.formats.from_pandapower import convert_net
from stochplan.grid.formats.pandapower_files import plain_net
from stochplan.grid.network import Grid


def read_simbench(code: str) -> Grid:
    return convert_net(plain_net(simbench_net(code)), f"simbench:{code}").finish()


@lru_cache(maxsize=2)
def simbench_net(code: str) -> Any:
    """The pandapower net, which must not be changed. SimBench takes seconds over it, so a sweep keeps it."""
    try:
        import simbench
    except ImportError:
        raise InputError(
            f"simbench:{code}: needs SimBench. Install it with: pip install 'stochplan[simbench]'"
        ) from None
    codes = simbench.collect_all_simbench_codes()
    if code not in codes:
        raise InputError(f"simbench:{code}: SimBench has no such code. {suggest(code, codes)}")
    with warnings.catch_warnings(action="ignore"):
        return simbench.get_simbench_net(code)
