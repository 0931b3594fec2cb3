from importlib.util import find_spec
from pathlib import Path

from rppg_jax.eval.protocols import PROTOCOLS, ProtocolName
from rppg_jax.utils.errors import InputError


def run(
    results: list[Path],
    /,
    protocol: ProtocolName = "physbench",
    port: int = 5006,
    no_browser: bool = False,
    bandpass: bool = False,
    tallest_peak: bool = False,
) -> None:
    """Compare results on each recording in a local web page, largest error first.

    Args:
        results: Result files from `rppg evaluate`.
        protocol: The evaluation protocol, which sets how heart rate is estimated.
        port: The port to serve on, at 127.0.0.1 only; 0 picks a free one.
        no_browser: Print the page's address without opening a browser.
        bandpass: Band-pass filter the predicted and reference waveforms to the protocol's band
            first.
        tallest_peak: Use the highest spectral peak as the papers do, even if it is a harmonic.
    """
    if find_spec("bokeh") is None:
        hint = "run `pip install '.[viewer]'` in the clone of rppg-jax, or `pip install bokeh`"
        raise InputError("view", f"needs Bokeh; {hint}")

    from rppg_jax.report.viewer.server import serve

    rules = PROTOCOLS[protocol].switched(bandpass=bandpass, tallest_peak=tallest_peak)
    serve(results, rules, port, open_browser=not no_browser)
