"""An audit, for reading."""

from collections import Counter

from data_tools.audit.report import Audit
from rppg_jax.cli.output import print_table

COLUMNS = ("name", "offset_s", "confidence", "status", "fps", "dropped_frames", "face_coverage")


def print_audit(report: Audit) -> None:
    """A row for each recording, then each problem, then the counts."""
    rows = report.recordings
    columns = (*COLUMNS, "fix") if report.fixed else COLUMNS
    if rows:
        print_table([{key: row[key] for key in columns} for row in rows])
    remarks = [
        f"{row['name']}: {each}" for row in rows for each in row["problems"] + row["notices"]
    ]
    remarks += [f"{name}: skipped: {cause}" for name, cause in report.skipped.items()]
    if remarks:
        print("", *remarks, sep="\n")
    print(f"\n{sum(row['status'] == 'sure' for row in rows)} of {len(rows)} offsets are reliable")
    if report.fixed:
        done = Counter(row["fix"] for row in rows)
        print(
            f"wrote {report.fixed}: {done['shifted']} shifted, {done['in_step']} already aligned, "
            f"{done['left']} left unchanged"
            + (" (--where aligned=true excludes those)" if done["left"] else "")
        )
