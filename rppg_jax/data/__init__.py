"""Dataset, tape and result files, and the loader. Only the loader imports Grain."""
