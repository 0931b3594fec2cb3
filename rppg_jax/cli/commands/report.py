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
    """Write an HTML report that compares result files. It contains no face images.

    Args:
        results: Result files from `rppg evaluate`.
        out: The HTML file to write, such as report.html.
        protocol: The evaluation protocol, which sets how heart rate is estimated.
        by: Break the errors down by this attribute; with several, by each and by their
            combinations. By default every attribute with a few distinct values is used.
        figures: Also save each figure in this folder, as PDF and PNG.
        seed: The random seed for the bootstrap confidence intervals.
        bandpass: Band-pass filter the predicted and reference waveforms to the protocol's band
            first.
        tallest_peak: Use the highest spectral peak as the papers do, even if it is a harmonic.
        overwrite: Replace the report and the figures if they exist.
    """
    from rppg_jax.report.document import write_report

    rules = PROTOCOLS[protocol].switched(bandpass=bandpass, tallest_peak=tallest_peak)
    written = write_report(
        results, out, protocol=rules, by=by, figures_dir=figures, seed=seed, overwrite=overwrite
    )
    print(*written, sep="\n")
