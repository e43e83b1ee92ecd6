"""Real data that installs with a dependency."""

import pandas as pd

from tractwise.data.files.tables import read_table


def north_carolina() -> pd.DataFrame:
    """Sudden infant deaths and births in North Carolina's 100 counties, 1974-78 (Cressie 1993), from libpysal."""
    from libpysal.examples import get_path

    counties = read_table(get_path("sids2.shp"), ids="FIPS")
    names = {"FIPS": "county", "NAME": "name", "SID74": "deaths", "BIR74": "births"}
    counties = counties.assign(nonwhite_pct=100 * counties["NWBIR74"] / counties["BIR74"]).rename(columns=names)
    return counties[[*names.values(), "nonwhite_pct", "geometry"]]
