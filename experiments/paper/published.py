"""The numbers of Zhang et al. (ICML 2023, arXiv:2302.05783).

`PAPER[case][method][measure]` is a mean and, if given, a standard deviation, where
`case` is a `Settings.case`.
"""

Figure = tuple[float, float | None]

PAPER: dict[str, dict[str, dict[str, Figure]]] = {
    "spring": {
        "baseline": {"error": (0.022, 0.023), "violation": (0.012, 0.032)},
        "concernet": {
            "error": (9.2e-3, 5.6e-3),
            "violation": (1.4e-4, 7.4e-5),
            "energy": (0.997, 0.001),
        },
        "hnn": {
            "error": (0.016, 0.024),
            "violation": (2.7e-5, 1.9e-5),
            "energy": (0.9995, 0.0002),
        },
        "sindy": {"error": (1.3e-4, 7.6e-5), "violation": (1.5e-4, 5.6e-5)},
    },
    "chemical": {
        "baseline": {"error": (9.4e-3, 5.8e-3), "violation": (0.019, 0.026)},
        "concernet": {
            "error": (5.9e-3, 3.7e-3),
            "violation": (5.6e-3, 5.4e-3),
            "mass": (0.999998, 1.9e-6),
        },
        "sindy": {"error": (1.4e-3, 3.6e-4), "violation": (6.6e-7, 3.2e-7)},
    },
    "kepler": {
        "baseline": {"error": (0.794, 0.476), "violation": (0.016, 0.011)},
        "concernet": {
            "error": (0.140, 0.067),
            "violation": (5.2e-3, 4.2e-3),
            "energy": (0.858, 0.104),
            "angular momentum": (0.994, 0.001),
        },
        "hnn": {
            "error": (0.174, 0.126),
            "violation": (0.019, 0.014),
            "energy": (0.983, 0.008),
            "angular momentum": (0.906, 0.032),
        },
        "sindy": {"error": (1.1, 0.47), "violation": (10.2, 6.8)},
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

# The baseline's error and violation, and then ConCerNet's.
_NOISE = {
    ("spring", 0.0): [
        (3.7e-3, 2.8e-3),
        (0.014, 0.02),
        (6.1e-4, 5.1e-4),
        (3.5e-5, 4.8e-5),
    ],
    ("spring", 0.1): [(0.53, 0.18), (0.081, 0.033), (0.45, 0.12), (1.3e-3, 1e-3)],
    ("spring", 1.0): [(21.2, 39.1), (7.5e4, 1.4e4), (0.71, 0.28), (1.45, 2.54)],
    ("chemical", 0.0): [
        (0.01, 0.01),
        (0.032, 0.04),
        (7.3e-3, 9.7e-4),
        (5.5e-3, 4.1e-3),
    ],
    ("chemical", 0.1): [(0.195, 0.112), (0.63, 1.02), (0.038, 0.035), (0.04, 0.04)],
    ("chemical", 1.0): [(2.16, 0.47), (7.2, 2.6), (0.94, 0.72), (1.92, 1.67)],
    ("kepler", 0.0): [(0.13, 0.08), (5.9e-3, 1.7e-3), (0.1, 0.1), (3.7e-4, 3.1e-4)],
    ("kepler", 0.1): [(0.89, 0.22), (0.58, 0.77), (0.73, 0.27), (0.5, 0.52)],
    ("kepler", 1.0): [(5.27, 3.23), (144, 90.2), (1.21, 0.52), (1.77, 1.51)],
    ("heat", 0.0): [(1.2e-4, 2.2e-5), (0.43, 0.2), (7.2e-5, 1.3e-5), (0.027, 0.04)],
    ("heat", 0.1): [(2.5e-4, 3.9e-5), (0.05, 0.03), (2.4e-4, 9.7e-5), (0.11, 0.09)],
    ("heat", 1.0): [(0.013, 6.2e-4), (2.95, 0.76), (0.013, 2.7e-4), (3.01, 0.73)],
}
for (_system, _noise), _row in _NOISE.items():
    PAPER[f"{_system}, noise={_noise}"] = {
        "baseline": {"error": _row[0], "violation": _row[1]},
        "concernet": {"error": _row[2], "violation": _row[3]},
    }

_NOISE_R2 = {
    ("spring", "energy"): (0.998, 0.986, 0.061),
    ("chemical", "mass"): (1 - 2e-5, 1 - 9e-6, 0.984),
    ("kepler", "energy"): (0.828, 0.8, 0.154),
    ("kepler", "angular momentum"): (0.997, 0.812, 0.175),
    ("heat", "heat"): (1 - 7e-4, 0.875, 0.095),
}
for (_system, _law), _values in _NOISE_R2.items():
    for _noise, _r2 in zip((0.0, 0.1, 1.0), _values, strict=True):
        PAPER[f"{_system}, noise={_noise}"]["concernet"][_law] = (_r2, None)

N_TIMES = (5, 10, 20, 40, 80)
N_RUNS = (5, 10, 20, 40)

# R², with a row for each of `N_TIMES` and a column for each of `N_RUNS`.
EFFICIENCY = {
    ("spring", "energy"): [
        [0.547, 0.828, 0.971, 0.989],
        [0.971, 0.995, 0.997, 0.997],
        [0.996, 0.996, 0.987, 0.994],
        [0.997, 0.997, 0.998, 0.997],
        [0.997, 0.994, 0.992, 0.997],
    ],
    ("chemical", "mass"): [
        [1 - 4.8e-4, 1 - 3.3e-4, 1 - 1.5e-5, 1 - 3.2e-5],
        [1 - 1.2e-4, 1 - 1.2e-4, 1 - 5.6e-5, 1 - 6.3e-3],
        [1 - 7.1e-4, 1 - 2.3e-4, 1 - 1.3e-6, 1 - 1.3e-6],
        [1 - 8.5e-5, 1 - 1.1e-4, 1 - 2.5e-5, 1 - 1.9e-7],
        [1 - 4.1e-5, 1 - 7.8e-6, 1 - 4.9e-6, 1 - 1.1e-6],
    ],
    ("kepler", "energy"): [
        [0.007, 0.300, 0.170, 0.477],
        [0.290, 0.346, 0.503, 0.763],
        [0.369, 0.430, 0.768, 0.873],
        [0.393, 0.748, 0.815, 0.863],
        [0.492, 0.698, 0.817, 0.911],
    ],
    ("kepler", "angular momentum"): [
        [0.0005, 0.367, 0.194, 0.615],
        [0.303, 0.386, 0.579, 0.902],
        [0.380, 0.530, 0.879, 0.922],
        [0.570, 0.887, 0.947, 0.968],
        [0.515, 0.816, 0.956, 0.985],
    ],
    ("heat", "heat"): [
        [0.188, 0.293, 0.148, 0.207],
        [0.301, 0.217, 0.132, 0.318],
        [0.280, 0.312, 0.409, 0.438],
        [0.723, 0.273, 0.550, 0.674],
        [0.994, 0.998, 0.999, 0.999],
    ],
}
