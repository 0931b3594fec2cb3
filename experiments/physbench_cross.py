"""PhysBench, Tables 4 and 5: train on one dataset, and test on all of UBFC or PURE.

python -m experiments.physbench_cross --rlap rlap.h5 --pure pure.h5 --ubfc ubfc.h5 [--scamps s.h5]
"""

from experiments.runner import Setup, Variant, across, run, script

MODELS = ("seq-rppg", "deepphys", "tscan", "physnet", "physformer")
# Table 4's MAE, RMSE and r on UBFC, for each of MODELS. Table 5's figures are not entered.
PAPER_ON_UBFC: dict[str, list] = {
    "rlap": [
        (0.87, 1.40, 0.997),
        (1.06, 1.51, 0.997),
        (0.99, 1.44, 0.997),
        (0.92, 1.46, 0.997),
        (1.06, 1.53, 0.997),
    ],
    "pure": [
        (1.16, 1.86, 0.994),
        (3.12, 8.78, 0.897),
        (1.03, 1.63, 0.996),
        (1.02, 1.65, 0.996),
        (1.66, 3.11, 0.988),
    ],
    "scamps": [None, (3.83, 12.5, 0.82), (6.86, 16.1, 0.76), (6.46, 12.2, 0.823), None],
}


def main(setup: Setup) -> None:
    sources = [
        "rlap",
        "pure",
        "ubfc",
        *(["scamps"] if setup.scamps and not setup.simulated else []),
    ]
    files = {name: setup.dataset(name) for name in sources}
    variants = [
        Variant(
            f"trained on {source}",
            model,
            across(files[source], files[target]),
            paper=PAPER_ON_UBFC[source][index] if target == "ubfc" else None,
            group=f"{model} on {target}",
        )
        for target in ("ubfc", "pure")
        for index, model in enumerate(MODELS)
        for source in sources
        if source != target
    ]
    run(setup, "physbench-cross", variants)


if __name__ == "__main__":
    script(main)
