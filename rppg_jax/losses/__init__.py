"""Loss functions. Each name that `--loss` accepts is a function of `(output, Target)`.

Most score one clip; batch them with `vmap`, and reduce in the caller:

    jax.vmap(losses.dynamic)(waves, losses.Target(labels, hr_bpm, fps)).mean()

Those in `WHOLE_BATCH` compare clips with each other, and take the whole batch as it is.
"""

from rppg_jax.losses.rhythm import rhythmformer, rhythmmamba
from rppg_jax.losses.spectral import (
    ce,
    composite,
    dynamic,
    kl,
    physformer,
    rate_spectrum,
    spectral_ce,
    spectral_kl,
)
from rppg_jax.losses.target import Loss, Number, Scalar, Target, Wave
from rppg_jax.losses.unsupervised import (
    SincTerms,
    contrast_phys,
    contrast_terms,
    sinc,
    sinc_terms,
)
from rppg_jax.losses.waveform import batch_pearson, mae, mse, negative_pearson, pearson
from rppg_jax.models.recipe import BPM_RANGE

LOSSES: dict[str, Loss] = {
    "mae": mae,
    "mse": mse,
    "pearson": pearson,
    "ce": ce,
    "kl": kl,
    "dynamic": dynamic,
    "composite": composite,
    "physformer": physformer,
    "rhythmformer": rhythmformer,
    "rhythmmamba": rhythmmamba,
    "batch-pearson": batch_pearson,
    "sinc": sinc,
    "contrast-phys": contrast_phys,
}
WHOLE_BATCH = ("batch-pearson", "sinc", "contrast-phys")

__all__ = [
    "BPM_RANGE",
    "LOSSES",
    "WHOLE_BATCH",
    "Loss",
    "Number",
    "Scalar",
    "SincTerms",
    "Target",
    "Wave",
    "batch_pearson",
    "ce",
    "composite",
    "contrast_phys",
    "contrast_terms",
    "dynamic",
    "kl",
    "mae",
    "mse",
    "negative_pearson",
    "pearson",
    "physformer",
    "rate_spectrum",
    "rhythmformer",
    "rhythmmamba",
    "sinc",
    "sinc_terms",
    "spectral_ce",
    "spectral_kl",
]
