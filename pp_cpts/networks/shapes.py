"""Measured shapes of a day, by hour from 0 to 23."""

# Weekday traffic over its peak: the 2017 counts on I-94 (Hogue 2019, doi 10.24432/C5X60B).
WEEKDAY_TRAFFIC = (
    0.11, 0.07, 0.05, 0.06, 0.13, 0.44, 0.86, 0.96, 0.88, 0.78, 0.70, 0.74,
    0.77, 0.77, 0.81, 0.89, 1.00, 0.93, 0.72, 0.54, 0.46, 0.44, 0.36, 0.23,
)  # fmt: skip
# Arrivals among 1,878 sessions at a Swiss fast charger (DESL-EPFL, Level-3-EV-charging-dataset, MIT licence).
_ARRIVALS = (12, 16, 7, 5, 4, 13, 30, 35, 65, 105, 99, 141, 133, 124, 128, 153, 145, 149, 156, 114, 79, 90, 48, 27)
FAST_CHARGING = tuple(round(count / max(_ARRIVALS), 3) for count in _ARRIVALS)
# The mean energy and duration of those sessions.
SESSION_KWH = 32.2
SESSION_MIN = 32.9
