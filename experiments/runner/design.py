"""What an experiment is made of. It all lives in `rppg_jax.experiments`."""

from rppg_jax.experiments import Fold, Part, Variant, across, by_split, subject_folds

__all__ = ["Fold", "Part", "Variant", "across", "by_split", "subject_folds"]
