"""The irradiance on tilted modules."""

import pandas as pd

OFFSET = "irradiance_offset_h"
MIDDLE_H = 0.5


def plane_irradiance(
    horizontal_w_m2: pd.Series, *, latitude_deg: float, longitude_deg: float, tilt_deg: float, azimuth_deg: float
) -> pd.Series:
    """The irradiance on a tilted plane, by pvlib: Erbs's split into direct and diffuse, and Hay and Davies's sky.

    The index has a zone, and marks the start of each hour. The sun's position is that of the hour's middle, or of
    `irradiance_offset_h` after its start if the series' `attrs` has that. A wrong place raises `share_at_night` in the
    result's `attrs`.
    """
    import pvlib

    instants = horizontal_w_m2.index + pd.Timedelta(hours=horizontal_w_m2.attrs.get(OFFSET, MIDDLE_H))
    sun, horizontal = (
        pvlib.solarposition.ephemeris(instants, latitude_deg, longitude_deg),
        horizontal_w_m2.set_axis(instants),
    )
    split, beyond = (
        pvlib.irradiance.erbs(horizontal, sun["zenith"], instants),
        pvlib.irradiance.get_extra_radiation(instants),
    )
    parts = (split["dni"].clip(upper=beyond), horizontal, split["dhi"], beyond)
    total = pvlib.irradiance.get_total_irradiance(
        tilt_deg, azimuth_deg, sun["zenith"], sun["azimuth"], *parts, model="haydavies"
    )
    plane = total["poa_global"].fillna(0.0).set_axis(horizontal_w_m2.index)
    plane.attrs = {"share_at_night": float(horizontal[sun["zenith"] > 95].sum() / max(horizontal.sum(), 1.0))}
    return plane
