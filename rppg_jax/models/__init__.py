"""Every model is a plain Linen module of one clip, with a `spec`.

    model = models.create("physnet", frames=64)   # or models.PhysNet(frames=64)
    variables = model.init(key, clip)
    wave = model.apply(variables, clip)

Each is imported at first use, so that `ModelSpec` and `Recipe` need no JAX.
"""

from typing import TYPE_CHECKING

from rppg_jax.models.names import BUILT_IN, CLASSICAL, NEURAL
from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.models.base import Network, require_multiple
    from rppg_jax.models.baseline import Baseline, Form, Usual, toolbox_form
    from rppg_jax.models.biformer import BiFormer
    from rppg_jax.models.classical.chrom import Chrom
    from rppg_jax.models.classical.green import Green
    from rppg_jax.models.classical.ica import Ica
    from rppg_jax.models.classical.lgi import Lgi
    from rppg_jax.models.classical.omit import Omit
    from rppg_jax.models.classical.pbv import Pbv
    from rppg_jax.models.classical.pos import Pos
    from rppg_jax.models.contrast_phys import ContrastPhys
    from rppg_jax.models.cost import Cost, cost_of
    from rppg_jax.models.deepphys import DeepPhys
    from rppg_jax.models.efficientphys import EfficientPhys
    from rppg_jax.models.facephys import FacePhys
    from rppg_jax.models.factorizephys import FactorizePhys
    from rppg_jax.models.fusion_tdt import FusionTdt
    from rppg_jax.models.ibvpnet import IbvpNet
    from rppg_jax.models.nnx_model import AuxiliaryLoss
    from rppg_jax.models.physformer import PhysFormer
    from rppg_jax.models.physmamba import PhysMamba
    from rppg_jax.models.physnet import PhysNet
    from rppg_jax.models.recipe import Recipe
    from rppg_jax.models.registry import Architecture, Variables, as_unit_floats, create
    from rppg_jax.models.rhythmformer import RhythmFormer
    from rppg_jax.models.rhythmmamba import RhythmMamba
    from rppg_jax.models.seq_rppg import SeqRppg
    from rppg_jax.models.skinmix import SkinMix
    from rppg_jax.models.spec import Modality, ModelSpec
    from rppg_jax.models.transformer_base import VideoTransformer
    from rppg_jax.models.tscan import TsCan

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "BUILT_IN",
    "CLASSICAL",
    "NEURAL",
    "Architecture",
    "AuxiliaryLoss",
    "Baseline",
    "BiFormer",
    "Chrom",
    "ContrastPhys",
    "Cost",
    "DeepPhys",
    "EfficientPhys",
    "FacePhys",
    "FactorizePhys",
    "Form",
    "FusionTdt",
    "Green",
    "IbvpNet",
    "Ica",
    "Lgi",
    "Modality",
    "ModelSpec",
    "Network",
    "Omit",
    "Pbv",
    "PhysFormer",
    "PhysMamba",
    "PhysNet",
    "Pos",
    "Recipe",
    "RhythmFormer",
    "RhythmMamba",
    "SeqRppg",
    "SkinMix",
    "TsCan",
    "Usual",
    "Variables",
    "VideoTransformer",
    "as_unit_floats",
    "cost_of",
    "create",
    "require_multiple",
    "toolbox_form",
]
