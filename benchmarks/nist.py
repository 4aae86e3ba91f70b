"""Count the certified digits that `curve_fit` reaches on NIST's nonlinear regressions.

    python benchmarks/nist.py FOLDER

FOLDER holds the 27 .dat files of the NIST Statistical Reference Datasets.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import jaxqn

jax.config.update("jax_enable_x64", True)


def saturation(x, a, k):
    return a * (1 - exp(-k * x))


def ratio_of_polynomials(x, *b):
    split = len(b) // 2 + 1
    above = sum(c * x**power for power, c in enumerate(b[:split]))
    return above / (1 + sum(c * x**power for power, c in enumerate(b[split:], 1)))


def enso(x, level, a1, b1, period2, a2, b2, period3, a3, b3):
    waves = [(12, a1, b1), (period2, a2, b2), (period3, a3, b3)]
    return level + sum(a * cos(2 * pi * x / p) + b * sin(2 * pi * x / p) for p, a, b in waves)


def gauss(x, a, k, *peaks):
    return a * exp(-k * x) + sum(
        h * exp(-(((x - c) / w) ** 2)) for h, c, w in (peaks[:3], peaks[3:])
    )


MODELS = {
    "Bennett5": lambda x, a, b, c: a / (b + x) ** (1 / c),
    "BoxBOD": saturation,
    "Chwirut": lambda x, a, b, c: exp(-a * x) / (b + c * x),
    "DanWood": lambda x, a, b: a * x**b,
    "ENSO": enso,
    "Eckerle4": lambda x, a, w, c: a / w * exp(-(((x - c) / w) ** 2) / 2),
    "Gauss": gauss,
    "Hahn1": ratio_of_polynomials,
    "Kirby2": ratio_of_polynomials,
    "Lanczos": lambda x, *b: sum(a * exp(-k * x) for a, k in zip(b[::2], b[1::2], strict=True)),
    "MGH09": lambda x, a, b, c, d: a * x * (x + b) / (x * (x + c) + d),
    "MGH10": lambda x, a, b, c: a * exp(b / (x + c)),
    "MGH17": lambda x, a, b, c, k, j: a + b * exp(-k * x) + c * exp(-j * x),
    "Misra1a": saturation,
    "Misra1b": lambda x, a, k: a * (1 - 1 / (1 + k * x / 2) ** 2),
    "Misra1c": lambda x, a, k: a * (1 - 1 / (1 + 2 * k * x) ** 0.5),
    "Misra1d": lambda x, a, k: a * k * x / (1 + k * x),
    "Nelson": lambda x, a, b, k: a - b * x[0] * exp(-k * x[1]),
    "Rat42": lambda x, a, b, k: a / (1 + exp(b - k * x)),
    "Rat43": lambda x, a, b, k, d: a * (1 + exp(b - k * x)) ** (-1 / d),
    "Roszman1": lambda x, a, b, c, d: a - b * x - arctan(c / (x - d)) / pi,
    "Thurber": ratio_of_polynomials,
}


def digits(found, certified):
    return -np.log10(np.nan_to_num(np.abs(found / certified - 1), nan=1).max().clip(1e-11, 1))


def main(folder, geodesic):
    scores = []
    for path in sorted(folder.glob("*.dat")):
        lines = path.read_text().splitlines()
        table = [
            line.split()[2:] for line in lines[:60] if line.strip()[:1] == "b" and " = " in line
        ]
        *starts, values, deviations = np.array([row for row in table if len(row) == 4], float).T
        y, *x = np.loadtxt(lines[60:]).T
        y = np.log(y) if path.stem == "Nelson" else y
        model = next(model for name, model in MODELS.items() if path.stem.startswith(name))
        for number, start in enumerate(starts, 1):
            fit = jaxqn.curve_fit(model, np.squeeze(x), y, start, options={"geodesic": geodesic})
            scores.append(
                (digits(fit.popt, values), digits(fit.stderr, deviations), fit.nit, fit.success)
            )
            if scores[-1][0] < 7 or scores[-1][1] < 4 or not fit.success:
                print(
                    path.stem,
                    number,
                    "parameters {:.1f}, deviations {:.1f}".format(*scores[-1]),
                    fit.message,
                )
    parameters, errors, iterations, successes = np.array(scores, float).T
    print(
        f"{len(scores)} runs, {successes.sum():.0f} successes. Parameters: "
        f"{np.sum(parameters >= 7)} "
        f"reach 7 digits, least {parameters.min():.1f}, mean {parameters.mean():.1f}. Deviations: "
        f"{np.sum(errors >= 4)} reach 4. Iterations: geometric mean "
        f"{np.exp(np.log(iterations).mean()):.1f}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--no-geodesic", action="store_true")
    options = parser.parse_args()
    main(options.folder, not options.no_geodesic)
