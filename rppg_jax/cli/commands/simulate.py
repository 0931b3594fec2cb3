from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields


def run(
    out: Path,
    subjects: int = 20,
    seconds: float = 30.0,
    size: int = 128,
    fps: float = 30.0,
    nir: bool = False,
    seed: int = 0,
    condition: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
) -> None:
    """Write a dataset of simulated faces with a known pulse.

    Args:
        out: The dataset file to write.
        subjects: The number of subjects; each has one recording.
        seconds: The length of each recording, in seconds.
        size: The height and width of the frames, in pixels.
        fps: The frame rate, in frames per second.
        nir: Add a near-infrared video.
        seed: The random seed; a different seed gives different subjects.
        condition: Set a simulated condition to a value or a range, such as hr_bpm=170 or
            melanin=0.8,1.
        overwrite: Replace the file if it exists.
    """
    from rppg_jax.simulation import ConditionRanges
    from rppg_jax.simulation.dataset import SimulationConfig, write_simulated_dataset
    from rppg_jax.utils.options import parse_assignments, with_options

    ranges = with_options(ConditionRanges(), parse_assignments(condition), "--condition")
    config = SimulationConfig(subjects, seconds, size, fps, nir, seed, ranges)
    write_simulated_dataset(out, config, overwrite)
    print_fields({"file": out, "recordings": subjects, "frames_each": config.frames})
