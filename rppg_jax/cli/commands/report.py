from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.eval.protocols import PROTOCOLS, ProtocolName


def run(
    results: list[Path],
    /,
    out: Path,
    protocol: ProtocolName = "physbench",
    by: UseAppendAction[tuple[str, ...]] = (),
    figures: Path | None = None,
    seed: int = 0,
    bandpass: bool = False,
    tallest_peak: bool = False,
    overwrite: bool = False,
) -> None:
    """Compare result files in one HTML file, with no faces in it.

    Args:
        results: Files that `evaluate` wrote.
        out: The page to write, such as report.html.
        protocol: Whose way of taking rates to follow.
        by: Show errors by this attribute, in place of all that have a few values.
        figures: Also save each figure in this folder, as PDF and PNG.
        seed: Of the bootstrap's draws.
        bandpass: As in `metrics`.
        tallest_peak: As in `metrics`.
        overwrite: Replace the page and the figures if they exist.
    """
    from rppg_jax.report.document import write_report

    rules = PROTOCOLS[protocol].switched(bandpass=bandpass, tallest_peak=tallest_peak)
    written = write_report(
        results, out, protocol=rules, by=by, figures_dir=figures, seed=seed, overwrite=overwrite
    )
    print(*written, sep="\n")
