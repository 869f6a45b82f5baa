"""Regenerate the paper's Tables 1 to 8 and its figure, with each printed value beside ours."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import paper_figures as printed

import pymc_polyaeppli as pa

DATA = {"health": pa.datasets.australian_health(), "motor": pa.datasets.spanish_motor()}
FAMILIES = {"mpa": pa.stats.mpa, "wmpa": pa.stats.wmpa}


def show(title: str, ours: pd.DataFrame, paper: list, digits: int | list[int]) -> None:
    """Print each of our values, with the paper's after it in brackets."""
    places = np.broadcast_to(digits, ours.shape)
    pair = np.vectorize(lambda x, y, n: f"{x:.{n}f} ({y:.{n}f})")
    cells = pair(ours, np.reshape(paper, ours.shape), places)
    print(f"{title}\n{pd.DataFrame(cells, ours.index, ours.columns).to_string()}\n")


def study_tables() -> None:
    studies = {
        name: pa.simulation_study(make([0.6, 0.6], 0.3, 0.1), random_seed=2024, n_jobs=-1)
        for name, make in FAMILIES.items()
    }
    for number, method in enumerate(["moments", "mle"], 1):
        ours = pd.concat({name: study.loc[method] for name, study in studies.items()})
        paper = [printed.STUDY[method, name] for name in FAMILIES]
        show(f"Table {number}: {method}", ours[["mean", "bias", "mse"]], paper, 4)
    overall = pd.concat(studies).groupby(level=[0, "method", "size"])
    rates = overall.agg({"success_rate": "min", "coverage": ["min", "max"]})
    rates.columns = ["success_rate", "least coverage", "most coverage"]
    print(f"Success and coverage\n{rates.round(3).to_string()}\n")


def expected_table() -> None:
    for name in FAMILIES:
        ours = pa.fit(DATA["health"], family=name).expected()["expected"].unstack()
        show(f"Table 3: {name}", ours, printed.EXPECTED[name], 2)


def estimate_table(number: int, data: str) -> None:
    rows = {}
    for family, method in printed.ESTIMATES[data]:
        fit = pa.fit(DATA[data], family=family, method=method)
        rows[family, method] = {**fit.params, "aic": fit.aic, "bic": fit.bic}
    paper = list(printed.ESTIMATES[data].values())
    show(f"Table {number}: {data}", pd.DataFrame(rows).T, paper, [4, 4, 4, 4, 2, 2])


def ranking_table(number: int, data: str) -> None:
    paper = printed.RANKINGS[data]
    ours = pa.compare(DATA[data], paper).loc[list(paper), ["aic", "bic"]]
    show(f"Table {number}: {data}", ours, list(paper.values()), 2)


def dispersion_figure() -> None:
    """The paper does not say at which values it held the other parameters, so these are ours."""
    rates, rhos = np.linspace(0.01, 6, 200), np.linspace(0, 0.8, 200)
    figure, panels = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
    for row, (lam, shared, rho) in zip(panels, [(0.6, 0.3, 0.1), (3.0, 1.5, 0.4)], strict=True):
        varied = {
            "lam[0]": (rates, (np.column_stack([rates, np.full(200, lam)]), shared, rho)),
            "lam_shared": (rates, ([lam, lam], rates, rho)),
            "rho": (rhos, ([lam, lam], shared, rhos)),
        }
        for axes, (label, (x, parameters)) in zip(row, varied.items(), strict=True):
            for (name, make), style in zip(FAMILIES.items(), ["-", "--"], strict=True):
                axes.plot(x, make(*parameters).gdi(), style, label=name.upper())
            axes.set_xlabel(label)
        row[0].set_ylabel("generalized dispersion index")
        row[1].set_title(f"The others held at lam = {lam}, lam_shared = {shared}, rho = {rho}")
    panels[0, 0].legend()
    figure.savefig("dispersion.png")


if __name__ == "__main__":
    study_tables()
    expected_table()
    estimate_table(4, "health")
    ranking_table(5, "health")
    print(f"Table 6: motor\n{DATA['motor'].to_crosstab().to_string()}\n")
    estimate_table(7, "motor")
    ranking_table(8, "motor")
    indices = pd.DataFrame({"gdi": {name: table.gdi() for name, table in DATA.items()}})
    show("Sample dispersion", indices, [2.72, 1.88], 2)
    dispersion_figure()
