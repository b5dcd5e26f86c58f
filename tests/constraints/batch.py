"""Constrained batch fits by statsmodels and SciPy, and cases on real tables to compare."""

from dataclasses import dataclass

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import linalg, optimize

import streaminfer as si
from tests import tables

FAMILIES = {
    "Linear": sm.families.Gaussian(),
    "Logistic": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
    "Gamma": sm.families.Gamma(sm.families.links.Log()),
}


@dataclass
class Case:
    """`python` restates the constraints for SciPy: named coefficients in, values that are 0 or above out."""

    model: str
    table: str
    formula: str
    constraints: str
    python: object = None

    def data(self, rows=None, seed=0):
        table = getattr(tables, self.table)()
        if self.table == "flights":
            table = table.dropna(subset="arr_delay")
            table = table.assign(late=(table.arr_delay > 15) * 1)
        else:
            table = table.assign(seen=(table.mdvis > 0) * 1)
        return table.sample(min(rows or len(table), len(table)), random_state=seed)

    def stream(self, data, **settings):
        model = getattr(si, f"{self.model}Regression")(self.formula, constraints=self.constraints, **settings)
        model.learn_many(data)
        return model.snapshot()

    def batch(self, data):
        """Names, estimates and standard errors."""
        model = smf.glm(self.formula, data, family=FAMILIES.get(self.model))
        if self.model not in FAMILIES:
            return model.exog_names, *_substituted(self.model, model, self.constraints)
        if self.python is None:
            fit = model.fit_constrained(self.constraints)
            return model.exog_names, *_sandwich(model, fit.params.to_numpy(), fit.constraints.coefs, 0.0)
        return model.exog_names, *_by_scipy(
            model, self.python, "<" in self.constraints or ">" in self.constraints
        )

    def compare(self, data, **settings):
        """The snapshot, the largest gap in standard errors, and the standard errors' ratios."""
        snapshot = self.stream(data, **settings)
        names, estimate, error = self.batch(data)
        order = [snapshot.terms.index(name) for name in names]
        free = error > 1e-6 * np.abs(estimate) + 1e-12
        np.testing.assert_allclose(snapshot.estimate[order][~free], estimate[~free], atol=1e-6)
        gap = np.abs(snapshot.estimate[order] - estimate)[free] / error[free]
        return snapshot, gap.max(), snapshot.std_error[order][free] / error[free]


def _sandwich(model, estimate, normals, curvature):
    tangent, scores = linalg.null_space(normals), model.score_obs(estimate, scale=1.0)
    lagrangian = curvature - model.hessian(estimate, scale=1.0, observed=True)
    influence = scores @ tangent @ np.linalg.solve(tangent.T @ lagrangian @ tangent, tangent.T)
    return estimate, np.linalg.norm(influence, axis=0)


def _by_scipy(model, python, inequality):
    free = model.fit()
    centre, root = free.params.to_numpy(), np.linalg.cholesky(free.normalized_cov_params.to_numpy())

    def values(beta):
        return np.atleast_1d(python(dict(zip(model.exog_names, beta, strict=True))))

    def normals(beta):
        return np.array([values(beta + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(beta))]).T

    sizes = np.linalg.norm(normals(centre) @ root, axis=1)
    found = optimize.minimize(
        lambda u: (
            model.family.deviance(model.endog, model.predict(centre + root @ u)) / 2 - free.deviance / 2
        ),
        np.zeros(len(centre)),
        jac=lambda u: -model.score(centre + root @ u, scale=1.0) @ root,
        method="SLSQP",
        constraints={
            "type": "ineq" if inequality else "eq",
            "fun": lambda u: values(centre + root @ u) / sizes,
            "jac": lambda u: normals(centre + root @ u) @ root / sizes[:, None],
        },
        options={"ftol": 1e-9, "maxiter": 300},
    )
    beta = centre + root @ found.x
    active = np.abs(values(beta) / sizes) < 1e-5
    multipliers = np.linalg.lstsq((normals(beta)[active] @ root).T, model.score(beta, scale=1.0) @ root)[0]
    steps = 1e-6 * np.eye(len(beta))
    curvature = np.array(
        [multipliers @ (normals(beta + h) - normals(beta - h))[active] / 2e-6 for h in steps]
    )
    return _sandwich(model, beta, normals(beta)[active], curvature)


def _substituted(kind, model, equalities):
    """Linear equalities, solved for, leave an unconstrained fit. Its errors are the sandwich's."""
    import patsy

    restriction = patsy.DesignInfo(model.exog_names).linear_constraint(equalities)
    tangent = linalg.null_space(restriction.coefs)
    base = np.linalg.lstsq(restriction.coefs, restriction.constants.ravel())[0]
    x, y = model.exog @ tangent, model.endog - model.exog @ base
    if kind == "Huber":
        fit = sm.RLM(y, x, sm.robust.norms.HuberT()).fit()
        slope, curvature = np.clip(fit.sresid, -1.345, 1.345) * fit.scale, np.abs(fit.sresid) < 1.345
    else:
        fit = sm.QuantReg(y, x).fit(0.5)
        slope, curvature = 0.5 * np.sign(fit.resid), (np.abs(fit.resid) < fit.bandwidth) / (2 * fit.bandwidth)
    influence = (x * slope[:, None]) @ np.linalg.solve(x.T @ (x * curvature[:, None]), tangent.T)
    return base + tangent @ fit.params, np.linalg.norm(influence, axis=0)


DELAY = "arr_delay ~ dep_delay + distance + hour + origin"
LATE = "late ~ distance + hour + origin"
TIME = "air_time ~ distance + hour + origin"
VISITS = "mdvis ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
SEEN = VISITS.replace("mdvis", "seen")
JFK, LGA = "origin[T.JFK]", "origin[T.LGA]"

CASES = [
    Case("Linear", "flights", DELAY, f"dep_delay = 1, {JFK} = {LGA}"),
    Case("Linear", "flights", DELAY, "dep_delay <= 0.99, distance >= 0, hour <= 1",
         lambda b: [0.99 - b["dep_delay"], b["distance"], 1 - b["hour"]]),
    Case("Linear", "flights", DELAY, f"dep_delay**2 + {JFK}**2 + {LGA}**2 = 1",
         lambda b: b["dep_delay"] ** 2 + b[JFK] ** 2 + b[LGA] ** 2 - 1),
    Case("Logistic", "flights", LATE, f"{JFK} + {LGA} = 0"),
    Case("Logistic", "flights", LATE, f"{JFK} >= 0.1, hour >= 0", lambda b: [b[JFK] - 0.1, b["hour"]]),
    Case("Logistic", "flights", LATE, f"hour**2 + {JFK}**2 + {LGA}**2 <= 0.005",
         lambda b: 0.005 - b["hour"] ** 2 - b[JFK] ** 2 - b[LGA] ** 2),
    Case("Gamma", "flights", TIME, f"hour = 0, {JFK} = {LGA}"),
    Case("Gamma", "flights", TIME, "distance <= 0.0005", lambda b: 0.0005 - b["distance"]),
    Case("Gamma", "flights", TIME, "Intercept*distance = 0.0025",
         lambda b: b["Intercept"] * b["distance"] - 0.0025),
    Case("Huber", "flights", DELAY, f"dep_delay = 1, {JFK} = {LGA}"),
    Case("Quantile", "flights", DELAY, f"dep_delay = 1, {JFK} = {LGA}"),
    Case("Linear", "randhie", VISITS, "hlthg + hlthf + hlthp = 1, idp = lncoins"),
    Case("Logistic", "randhie", SEEN, "hlthg = hlthf, hlthf = hlthp"),
    Case("Poisson", "randhie", VISITS, "hlthg + hlthf + hlthp = 1, idp = lncoins"),
    Case("Poisson", "randhie", VISITS, "idp >= 0, lncoins >= 0, disea >= 0",
         lambda b: [b["idp"], b["lncoins"], b["disea"]]),
    Case("Poisson", "randhie", VISITS, "idp**2 + physlm**2 + hlthp**2 <= 0.04",
         lambda b: 0.04 - b["idp"] ** 2 - b["physlm"] ** 2 - b["hlthp"] ** 2),
]  # fmt: skip
