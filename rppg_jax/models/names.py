"""The built-in models' names, each with its `file:class` in this package. Free of JAX."""

BUILT_IN = {
    "skinmix": "skinmix:SkinMix",
    "seq-rppg": "seq_rppg:SeqRppg",
    "deepphys": "deepphys:DeepPhys",
    "tscan": "tscan:TsCan",
    "physnet": "physnet:PhysNet",
    "physformer": "physformer:PhysFormer",
    "biformer": "biformer:BiFormer",
    "fusion-tdt": "fusion_tdt:FusionTdt",
    "efficientphys": "efficientphys:EfficientPhys",
    "factorizephys": "factorizephys:FactorizePhys",
    "ibvpnet": "ibvpnet:IbvpNet",
    "contrast-phys": "contrast_phys:ContrastPhys",
    "facephys": "facephys:FacePhys",
    "physmamba": "physmamba:PhysMamba",
    "rhythmformer": "rhythmformer:RhythmFormer",
    "rhythmmamba": "rhythmmamba:RhythmMamba",
    "green": "classical.green:Green",
    "ica": "classical.ica:Ica",
    "chrom": "classical.chrom:Chrom",
    "pbv": "classical.pbv:Pbv",
    "pos": "classical.pos:Pos",
    "lgi": "classical.lgi:Lgi",
    "omit": "classical.omit:Omit",
}
CLASSICAL = tuple(name for name, home in BUILT_IN.items() if home.startswith("classical."))
NEURAL = tuple(name for name in BUILT_IN if name not in CLASSICAL)
