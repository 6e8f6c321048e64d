"""The numbers of Zhang et al. (ICML 2023, arXiv:2302.05783).

`PAPER[case][method][measure]` is a mean and a standard deviation, where `case` is a
`Settings.case`.
"""

PAPER: dict[str, dict[str, dict[str, tuple[float, float]]]] = {
    "spring": {
        "baseline": {"error": (0.022, 0.023), "violation": (0.012, 0.032)},
        "concernet": {
            "error": (9.2e-3, 5.6e-3),
            "violation": (1.4e-4, 7.4e-5),
            "energy": (0.997, 0.001),
        },
    },
    "chemical": {
        "baseline": {"error": (9.4e-3, 5.8e-3), "violation": (0.019, 0.026)},
        "concernet": {
            "error": (5.9e-3, 3.7e-3),
            "violation": (5.6e-3, 5.4e-3),
            "mass": (0.999998, 1.9e-6),
        },
    },
    "kepler": {
        "baseline": {"error": (0.794, 0.476), "violation": (0.016, 0.011)},
        "concernet": {
            "error": (0.140, 0.067),
            "violation": (5.2e-3, 4.2e-3),
            "energy": (0.858, 0.104),
            "angular momentum": (0.994, 0.001),
        },
    },
    "heat": {
        "baseline": {"error": (7.34e-5, 2.62e-5), "violation": (0.094, 0.070)},
        "concernet": {
            "error": (2.79e-5, 1.28e-5),
            "violation": (0.013, 0.008),
            "heat": (0.9995, 0.0003),
        },
    },
}

# The paper has one row for each system, whichever data its code used.
PAPER["spring-small"] = PAPER["spring"]
PAPER["chemical-small"] = PAPER["chemical"]
