"""Compare errors, intervals and penalties with the libraries that specialise in them.

    python benchmarks/inference.py

Each line gives the largest relative difference from the peer.
"""

import diffrax
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import statsmodels.api as sm
import uncertainties
from iminuit import Minuit
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from uncertainties import unumpy

import jaxqn


def difference(found, expected):
    return f"{np.max(np.abs(np.asarray(found, float) / np.asarray(expected) - 1)):.0e}"


def regressions():
    """Yield a name, a loss of the linear predictor and y, and statsmodels' fit."""
    for name in ("fair", "randhie", "longley"):
        data = getattr(sm.datasets, name).load_pandas()
        x, y = sm.add_constant(data.exog.to_numpy(float)), data.endog.to_numpy(float)
        if name == "fair":
            yield (
                name,
                lambda z, y: jnp.logaddexp(0, z) - y * z,
                sm.Logit(1.0 * (y > 0), x).fit(disp=0),
            )
        elif name == "randhie":
            yield name, lambda z, y: jnp.exp(z) - y * z, sm.Poisson(y, x).fit(disp=0)
        else:
            fit = sm.OLS(y, x).fit()
            yield name, lambda z, y, scale=float(fit.scale): (z - y) ** 2 / 2 / scale, fit


def standard_errors():
    for name, loss, fit in regressions():
        for double in (True, False):

            def cost(w, x, y, loss=loss):
                return jnp.sum(loss(x @ w, y))

            with jax.enable_x64(double):
                data = (fit.model.exog, fit.model.endog)
                result = jaxqn.minimize(cost, 0 * fit.params, data)
                errors = jaxqn.covariance(cost, result.x, data)[1]
                gaps = [difference(e, fit.bse) for e in (np.diag(result.hess_inv) ** 0.5, errors)]
            print(f"{name}, {errors.dtype}: success {result.success}; hess_inv, covariance {gaps}")


def robust_errors():
    for name, loss, fit in regressions():
        x, y = fit.model.exog, fit.model.endog
        groups = np.arange(len(y)) // 2

        def losses(w, x, y, loss=loss):
            return loss(x @ w, y)

        quiet = {} if name == "longley" else {"disp": 0}
        plain = fit.model.fit(cov_type="HC0", **quiet)
        by_group = {"groups": groups, "use_correction": False}
        clustered = fit.model.fit(cov_type="cluster", cov_kwds=by_group, **quiet)
        gaps = [
            difference(jaxqn.sandwich(losses, fit.params, (x, y), clusters=labels)[1], peer.bse)
            for labels, peer in ((None, plain), (groups, clustered))
        ]
        print(f"{name}: sandwich, plain and clustered {gaps}")


def statistics_and_derived_errors():
    data = sm.datasets.engel.load_pandas().data
    income, food = data.income.to_numpy(), data.foodexp.to_numpy()

    def engel_curve(x, scale, power):
        return scale * (x / 1000) ** power

    fit = jaxqn.curve_fit(engel_curve, income, food)
    peer = lmfit.Model(engel_curve).fit(food, x=income, scale=600, power=1)
    ours, theirs = ([f.redchi, f.aic, f.bic] for f in (fit, peer))
    print("engel: redchi, aic and bic, lmfit:", difference(ours, theirs))
    _, band = jaxqn.propagate(lambda p: engel_curve(income, *p), *fit)
    correlated = uncertainties.correlated_values(*map(np.asarray, fit))
    expected = unumpy.std_devs(engel_curve(income, *correlated))
    print("engel: the band, uncertainties:", difference(band, expected))


def intervals():
    waits = np.random.default_rng(0).gamma(2, 3, 15)

    @jax.jit
    def cost(p):
        return -jnp.sum(jax.scipy.stats.gamma.logpdf(waits, p[0], scale=p[1]))

    minuit = Minuit(lambda p: float(cost(p)), np.ones(2))
    minuit.errordef, minuit.limits, minuit.tol = 0.5, (1e-3, None), 1e-4
    ends = minuit.migrad().minos().merrors.values()
    found = jaxqn.profile(
        cost, jaxqn.minimize(cost, [1, 1], bounds=(1e-3, None)).x, bounds=(1e-3, None)
    )
    ours = np.array([found.lower, found.upper]) - found.x
    print("gamma intervals, MINOS:", difference(ours.T, [(e.lower, e.upper) for e in ends]))


def lasso():
    x, y = load_diabetes(return_X_y=True)
    for weight in (0.01, 0.1, 1.0):
        peer = Lasso(weight, tol=1e-14, max_iter=10**6).fit(x, y).coef_
        found = jaxqn.minimize(
            lambda p: jnp.mean((x @ p["w"] + p["b"] - y) ** 2) / 2,
            {"w": np.zeros(10), "b": 0.0},
            l1={"w": weight, "b": 0},
        ).x["w"]
        same = np.array_equal(found == 0, peer == 0)
        print(f"lasso {weight}: same zeros {same},", difference(found[peer != 0], peer[peer != 0]))


def predators_and_prey():
    times, truth = jnp.linspace(0, 15, 40), jnp.array([1.1, 0.4, 0.1, 0.4])
    term = diffrax.ODETerm(lambda t, y, p: y * jnp.array([p[0] - p[1] * y[1], p[2] * y[0] - p[3]]))

    def simulate(p, rtol):
        control = diffrax.PIDController(rtol=rtol, atol=rtol / 1e3)
        return diffrax.diffeqsolve(
            term,
            diffrax.Tsit5(),
            0,
            15,
            0.1,
            jnp.array([10.0, 5]),
            args=p,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=control,
            throw=False,
        ).ys

    counts = simulate(truth, 1e-9) + 0.3 * np.random.default_rng(0).normal(size=(40, 2))

    def cost(p):
        return jnp.sum(((simulate(p, 1e-3) - counts) / 0.3) ** 2) / 2

    print("Lotka-Volterra:", jaxqn.minimize(cost, 1.05 * truth).message)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    standard_errors()
    robust_errors()
    statistics_and_derived_errors()
    intervals()
    lasso()
    predators_and_prey()
