"""How far one pass, and five, land from statsmodels' batch fit on raw tables in several row orders."""

import numpy as np
import statsmodels.formula.api as smf

import streaminfer as si
from tests import tables
from tests.engine.reference import MODELS, batch, codes, distance, error_ratios, named

RANDHIE = "lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"


def cases():
    flights = tables.flights().dropna(subset="arr_delay")
    delay = flights.arr_delay
    flights = flights.assign(
        late=(delay > 15) * 1, very_late=(delay > 300) * 1, wait=flights.dep_delay.clip(lower=0)
    )
    randhie = tables.randhie().assign(seen=lambda table: (table.mdvis > 0) * 1)
    yield "linear", flights, "arr_delay ~ dep_delay + distance + carrier"
    yield "logistic", flights, "late ~ hour + distance + carrier"
    yield "logistic", flights, "very_late ~ hour + distance + origin"
    yield "poisson", flights, "wait ~ hour + distance + carrier"
    yield "gamma", flights, "air_time ~ np.log(distance) + carrier"
    yield "huber", flights, "arr_delay ~ dep_delay + distance + origin"
    yield "poisson", randhie, f"mdvis ~ {RANDHIE}"
    yield "logistic", randhie, f"seen ~ {RANDHIE}"


def learned(kind, formula, table, passes=1):
    model = {**MODELS, "huber": si.HuberRegression}[kind](formula)
    model.learn_many(table)
    for _ in range(passes - 1):
        model.refine([table])
    return model.snapshot()


def main():
    print("| model | target | shuffled | its errors | own order | by target | by target, 5 passes |")
    print("|---|---|---|---|---|---|---|")
    for kind, table, formula in cases():
        target = formula.split()[0]
        reference = smf.rlm(formula, table).fit() if kind == "huber" else batch(kind, formula, table)
        shuffled = [learned(kind, formula, table.sample(frac=1, random_state=seed)) for seed in range(5)]
        ratios = np.concatenate(
            [
                error_ratios(s, reference, [t for t in s.terms if t not in named(s, "sparse")])
                for s in shuffled
            ]
        )
        by_target = table.sort_values(target, kind="stable")
        ordered = [learned(kind, formula, table), *(learned(kind, formula, by_target, k) for k in (1, 5))]
        cells = [
            f"{max(distance(snap, reference) for snap in shuffled):.1g}",
            "" if kind == "huber" else f"{ratios.min():.3f} to {ratios.max():.3f}",
            *(
                f"{distance(snap, reference):.2g}"
                + " (warns)"
                * ("drift" in codes(snap) or bool(named(snap, "sparse") - named(shuffled[0], "sparse")))
                for snap in ordered
            ),
        ]
        print(f"| {kind} | `{target}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
