"""The normal regression with a lagged outcome, y = rho W y + X beta + e (CrimeStat, eq. 19.2)."""
