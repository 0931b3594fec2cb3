"""The ways in which the data at hand, and the flags, make a run differ from its paper."""

from collections.abc import Iterator, Sequence

from data_tools import published_names
from experiments.protocols.description import Source, Subset
from experiments.runner.inventory import Inventories, Inventory, with_published
from experiments.runner.setup import Setup
from rppg_jax import InputError

# A table's footer names no more missing recordings than this. The plan names them all.
MOST_NAMED = 12


def of_flags(setup: Setup) -> Iterator[str]:
    if setup.simulated:
        yield "The subjects are simulated, so no result here confirms or refutes the paper."
    if setup.is_shrunk:
        yield "The models are scaled down, with the recipes of --small and their own loss."
    if setup.training_steps:
        yield f"Training lasts {setup.training_steps} steps, not the paper's epochs."


def counted(subjects: int | None, recordings: int | None) -> str:
    pairs = ((subjects, "subject"), (recordings, "recording"))
    return ", ".join(f"{n} {what}{'s' * (n != 1)}" for n, what in pairs if n is not None)


def of_data(setup: Setup, inventories: Inventories, subsets: Sequence[Subset]) -> Iterator[str]:
    if setup.simulated:
        return
    for source in dict.fromkeys(subset.source for subset in subsets):
        inventory, own = inventories[source], [each for each in subsets if each.source == source]
        if inventory.stands_in:
            yield (
                f"The file given as {source.title} lacks that dataset's recording names, so the "
                "splits are not the paper's."
            )
            continue
        yield from inventory.remarks
        yield from _missing(setup, source, inventory, own)
        for subset in own:
            yield from _counts(subset, inventory)
        yield from _preparation(setup, source, [r for each in own for r in inventory.of(each)])


def _counts(subset: Subset, inventory: Inventory) -> Iterator[str]:
    chosen = inventory.of(subset)
    found = len({each["subject"] for each in chosen}), len(chosen)
    expected = subset.subjects, subset.recordings
    if any(wanted not in (None, count) for count, wanted in zip(found, expected, strict=True)):
        yield f"{subset.title} has {counted(*found)}; the paper's has {counted(*expected)}."


def _missing(
    setup: Setup, source: Source, inventory: Inventory, subsets: Sequence[Subset]
) -> Iterator[str]:
    def plain(name: str) -> str:
        return name.lower().replace("_/", "/")  # Copies of RLAP differ so.

    causes = {plain(name): f" ({cause})" for name, cause in inventory.unusable.items()}
    try:
        names = published_names(source.layout)
    except InputError:  # Only the counts are known.
        if (count := len(inventory.recordings)) < source.recordings:
            yield f"{source.title} has {count} of {source.recordings} recordings."
        if numbers := {each.get("subject_number") for each in inventory.recordings} - {None}:
            absent = sorted(set(range(1, source.last_subject + 1)) - numbers)
            yield from _listed(setup, f"{source.title} lacks", "subject", list(map(str, absent)))
        missing = list(inventory.unusable)
    else:
        held = {plain(each["name"]) for each in inventory.recordings}
        expected = with_published(setup, source.layout, [{"name": name} for name in names])
        used = [each["name"] for each in expected if any(s.holds(each) for s in subsets)]
        # PhysBench's files number their recordings; for those the counts must do.
        by_name = held & set(map(plain, names))
        missing = [name for name in used if by_name and plain(name) not in held]
    explained = [name + causes.get(plain(name), "") for name in missing]
    yield from _listed(setup, f"{source.title} lacks", "recording", explained)


def _listed(setup: Setup, lead: str, what: str, names: Sequence[str]) -> Iterator[str]:
    shown = names if setup.plan else names[:MOST_NAMED]
    if names:
        rest = ", and more (see --plan)" if len(shown) < len(names) else ""
        yield f"{lead} {len(names)} {what}(s): {', '.join(shown)}{rest}."


def _preparation(setup: Setup, source: Source, recordings: Sequence[dict]) -> Iterator[str]:
    def others(key: str, wanted: object, default: object) -> str:
        return ", ".join(
            sorted({str(each.get(key, default)) for each in recordings} - {str(wanted)})
        )

    if source.video:
        kind = source.video.removeprefix("RAW_")
        if found := others("video_kind", kind, kind):
            yield f"{source.title} is read from {found} video; the paper used {kind}."
    # PhysBench's own files, which hold a `path`, have its crops.
    usual = "physbench" if any("path" in each for each in recordings) else "face"
    if found := others("crop", source.crop, usual):
        yield f"{source.title} has the crop {found}, not {source.crop}."
    elif source.crop == "physbench" != usual and others("detector", "face-mesh", None):
        yield "Crops have the face mesh's mean proportions; --detector face-mesh uses the mesh."
    if not setup.shrunk and (found := others("size_px", source.size_px, source.size_px)):
        yield f"{source.title} is stored at {found} px, not {source.size_px}."
