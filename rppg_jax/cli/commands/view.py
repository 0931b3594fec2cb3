from importlib.util import find_spec
from pathlib import Path

from rppg_jax.eval.protocols import ProtocolName
from rppg_jax.utils.errors import InputError


def run(
    results: list[Path],
    /,
    protocol: ProtocolName = "physbench",
    port: int = 5006,
    no_browser: bool = False,
) -> None:
    """Browse recordings and their waveforms in a local web page, largest error first.

    Args:
        results: Result files from `rppg evaluate`.
        protocol: The evaluation protocol, which sets how heart rate is estimated.
        port: The port to serve on, at 127.0.0.1 only; 0 picks a free one.
        no_browser: Print the page's address without opening a browser.
    """
    if find_spec("panel") is None:
        hint = "run `pip install '.[viewer]'` in the clone of rppg-jax, or `pip install panel`"
        raise InputError("view", f"needs Panel; {hint}")

    from rppg_jax.report.viewer.server import serve

    serve(results, protocol, port, open_browser=not no_browser)
