"""Weather files."""

from pathlib import Path

import pandas as pd


def read_weather(path: str | Path) -> pd.DataFrame:
    """Hourly `irradiance_w_m2`, `air_temperature_c` and `wind_speed_m_s`, by the start of each hour."""
    import pvlib

    data, _ = pvlib.iotools.read_tmy3(path, coerce_year=2023)
    names = {"ghi": "irradiance_w_m2", "temp_air": "air_temperature_c", "wind_speed": "wind_speed_m_s"}
    return data[list(names)].rename(columns=names).set_axis(data.index - pd.Timedelta(hours=1))
