"""BiFormer, Tables 4 and 5 and Figure 3, on one of VIPL-HR's five folds.

python -m experiments.biformer_ablations --vipl vipl.h5
"""

from experiments.runner import Setup, Variant, run, script, subject_folds

NO_LSTM: dict[str, str | bool] = {"recurrent": "none"}
PLAIN = NO_LSTM | {"spatiotemporal": False}
# Each row's options, and the paper's RMSE. Figure 3 prints no values.
ABLATIONS: dict[str, dict[str, tuple[dict, float | None]]] = {
    "modules": {
        "BiFormer": ({}, 7.24),
        "MSA + TDC + MLP": (NO_LSTM, 7.79),
        "MSA + TDC": (PLAIN, 13.49),
        "MSA": (PLAIN | {"tdc": False}, 14.13),
        "baseline": (PLAIN | {"attention": False}, 21.37),
    },
    "LSTM": {
        "two-way": ({}, 7.24),
        "one-way": ({"recurrent": "one-way"}, 8.29),
        "one-way, stacked": ({"recurrent": "stacked"}, 8.12),
    },
    "stages": {str(count): ({"stages": count}, None) for count in (3, 1, 2, 4)},
}


def main(setup: Setup) -> None:
    folds = subject_folds(setup.dataset("vipl"))[:1]
    variants = [
        Variant(
            name,
            "biformer",
            folds,
            options,
            paper=(None, rmse, None) if rmse else None,
            group=group,
        )
        for group, rows in ABLATIONS.items()
        for name, (options, rmse) in rows.items()
    ]
    run(setup, "biformer-ablations", variants, "biformer")


if __name__ == "__main__":
    script(main)
