"""Fit, sample, check and compare models of doctor visits and medications."""

import arviz as az
import pymc as pm

import pymc_polyaeppli as pa


def main() -> None:
    table = pa.datasets.australian_health()
    print(pa.fit(table), end="\n\n")

    models, posteriors, scores = {}, {}, {}
    for family in ("mpa", "wmpa"):
        models[family] = model = pa.build_model(table, family=family)
        posteriors[family] = idata = pm.sample(model=model, chains=4, random_seed=1)
        scores[family] = pa.loo(idata, model=model)
        print(f"{family} posterior\n{az.summary(idata).to_string()}\n")
    print(az.compare(scores, round_to=1).to_string(), end="\n\n")

    with models["mpa"]:
        print(pa.goodness_of_fit(posteriors["mpa"], random_seed=1).round(3), end="\n\n")
        tables = pa.predictive_frequencies(posteriors["mpa"], random_seed=1)
    pa.plot_frequencies(tables).savefig("health_check.png")
    print("The cells that MPA misses are in health_check.png.")


if __name__ == "__main__":
    main()
