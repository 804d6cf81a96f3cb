"""The argument ``anomalies=``, the climatology that it fits, and matching that to data."""
