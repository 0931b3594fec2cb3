"""Each paper's tables as frozen descriptions: splits, clips, recipe, scoring and published figures.

`experiments.runner.reproduce` runs one.
"""
