"""How often clustered intervals hold the truth, at one look."""

import numpy as np

import streaminfer as si


def coverage(streams):
    print("An arm by cluster and a term x that varies within; a fifth of the variance is the cluster's.")
    print("Sizes are lognormal with the given spread. Covered: arm, x; warned; covered where not warned.")
    for clusters, spread in [(g, s) for g in (10, 30, 50, 100, 300) for s in (0.5, 1.0)] + [(100, 1.5)]:
        rng, covered, warned = np.random.default_rng(clusters), [], []
        for _ in range(streams):
            user = np.repeat(np.arange(clusters), np.ceil(rng.lognormal(2, spread, clusters)).astype(int))
            x = rng.normal(size=len(user)) + 0.5 * rng.normal(size=clusters)[user]
            y = rng.normal(size=len(user)) + 0.5 * rng.normal(size=clusters)[user]
            model = si.LinearRegression("y ~ arm + x", cluster="user")
            model.learn_many({"y": y, "arm": user % 2, "x": x, "user": user})
            snapshot = model.snapshot()
            covered.append(snapshot.p_value[1:] > 0.05)
            named = [w.terms or snapshot.terms for w in snapshot.warnings if "clusters" in w.code]
            warned.append([any(term in terms for terms in named) for term in ("arm", "x")])
        covered, quiet = np.array(covered), ~np.array(warned)
        print(f"{clusters:4} clusters, spread {spread}:", end="")
        for hit, calm in zip(covered.T, quiet.T, strict=True):
            rest = f"{hit[calm].mean():6.1%}" if calm.sum() >= 100 else "     -"
            print(f"   {hit.mean():6.1%} {1 - calm.mean():5.0%} {rest}", end="")
        print(flush=True)
