from importlib.util import find_spec
from pathlib import Path

from rppg_jax.errors import InputError
from rppg_jax.eval.protocols import ProtocolName


def run(
    results: list[Path],
    /,
    protocol: ProtocolName = "physbench",
    port: int = 5006,
    no_browser: bool = False,
) -> None:
    """Play each recording beside its waves, worst first, on a page for this machine only.

    Args:
        results: Files that `evaluate` wrote.
        protocol: Whose way of taking rates to follow.
        port: The port on 127.0.0.1; 0 takes any free one.
        no_browser: Print the page's address without opening it.
    """
    if find_spec("panel") is None:
        mend = "run `pip install '.[viewer]'` in the clone of rppg-jax, or `pip install panel`"
        raise InputError("view", f"needs Panel; {mend}")

    from rppg_jax.report.viewer.server import serve

    serve(results, protocol, port, open_browser=not no_browser)
