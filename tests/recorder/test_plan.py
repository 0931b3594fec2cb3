import json
import signal

import pytest

from recorder.plan import read_plan
from recorder.settings import Mode, Task
from rppg_jax.utils.errors import InputError
from tests.recorder.fakes import Recorded
from tests.recorder.test_endings import send

PLAN = """task,seconds,rest_s,instruction,size,formats
R1,1,4,Relax,,
R2,2,3,"Read, aloud",48x32,png mjpg
R3,1,,,,
"""


@pytest.fixture
def plan(tmp_path):
    def write(text=PLAN, encoding="utf-8"):
        (tmp_path / "plan.csv").write_text(text, encoding)
        return tmp_path / "plan.csv"

    return write


def recorded(outcome):
    return [json.loads(line)["folder"].rpartition("p1")[2][1:] for line in outcome.out.splitlines()]


def test_the_shipped_plan_is_the_papers_table():
    tasks = read_plan("rlap", Task("any"))
    seconds = [120, 120, 120, 120, 120, 180, 120, 20, 60, 60, 240, 480, 420]
    assert [task.seconds for task in tasks] == seconds
    assert [task.mode for task in tasks] == [Mode()] * 4 + [Mode(1920, 1080, 30, "MJPG")] * 9
    assert " ".join(task.name for task in tasks) == "R1 R2 R3 R4 E1 E2 E3 E4 E5 E6 T1 T2 T3"


def test_it_leads_through_tasks_and_rests(record, plan):
    outcome, first = record("--plan", plan())
    second, third = (Recorded(first.folder.with_name(name)) for name in ("R2", "R3"))
    assert outcome.code == 0 and recorded(outcome) == ["R1", "R2", "R3"]
    assert [len(made.frame_times_s) for made in (first, second, third)] == [30, 60, 30]
    assert 4 < second.frame_times_s[0] - first.frame_times_s[-1] < 6
    assert 3 < third.frame_times_s[0] - second.frame_times_s[-1] < 5
    assert "Task 2 of 3: R2, 2 s. Read, aloud" in outcome.err and "R2 starts in 0:04" in outcome.err
    assert (second.info["size"], second.info["formats"]) == ("48x32", "png mjpg")
    assert third.table("BVP")[0, 0] == pytest.approx(third.frame_times_s[0], abs=0.11)


@pytest.mark.parametrize(("at_s", "then"), [(9, ["R2", "R3"]), (13, ["R2_take2", "R3"])])
def test_a_stopped_plan_goes_on_with_what_is_missing(record, plan, clock, at_s, then):
    clock.after(at_s, send(signal.SIGINT))
    outcome, first = record("--plan", plan())
    assert outcome.code == 130 and "Run the same command" in outcome.err
    before = {path: path.read_bytes() for path in first.folder.parent.rglob("*.*")}
    outcome, _ = record("--plan", plan())
    assert outcome.code == 0 and recorded(outcome) == then
    assert all(path.read_bytes() == content for path, content in before.items())
    outcome, _ = record("--plan", plan())
    assert (outcome.code, outcome.out) == (0, "") and "Every task" in outcome.err


@pytest.mark.parametrize(
    "text",
    [
        "My study\n\nTask;Duration (s);Rest (s)\n01;90,0;30\nRuhe ä;120;\n",
        "id\tduration (min)\trest (min)\n01\t1.5\t0.5\nRuhe ä\t2\t0\n",
        "task,duration,rest\n01,90 s,30s\nRuhe ä,2 min,\nTotal,210,30\n",
        "task,minutes,rest\n01,1.5,30\nRuhe ä,2,0\n",
        "task,duration,rest\n01,1:30,0:30\nRuhe ä,0:02:00,\n",
    ],
)
def test_plans_as_people_write_them(plan, text):
    tasks = read_plan(plan(text, "utf-16"), Task("any"))
    assert tasks == [Task("01", 90, 30), Task("Ruhe ä", 120, 0)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("task,rest\nR1,3\n", "no column 'seconds'"),
        ("task,seconds\nR1,3\nr1,3\n", "line 3: task 'r1' occurs twice"),
        ("task,seconds\nR1,3\n../R2,3\n", "line 3: .*cannot name a folder"),
        ("task,seconds\nR1,3\nR2,\n", "line 3: seconds: is empty"),
        ("task,seconds\nR1,long\n", "line 2: 'long' is not a number"),
        ("task,seconds,rest\nR1,3,-1\n", "line 2: rest"),
        ("task,seconds,formats\nR1,3,mjpeg\n", "did you mean 'mjpg'"),
    ],
)
def test_a_faulty_plan_is_refused_by_its_line(plan, text, cause):
    with pytest.raises(InputError, match=cause):
        read_plan(plan(text), Task("any"))


def test_a_misspelt_column_is_pointed_out(plan, capsys):
    read_plan(plan("task,seconds,rests\nR1,3,4\n"), Task("any"))
    assert "'rests' is ignored; did you mean 'rest'?" in capsys.readouterr().err


def test_another_recorders_folder_counts_as_done_but_not_one_without_frames(record, plan, tmp_path):
    for task, name in (("R1", "frames_timestamp.csv"), ("R2", "info.txt")):
        (folder := tmp_path / "set/p1" / task).mkdir(parents=True)
        (folder / name).touch()
    assert recorded(record("--plan", plan())[0]) == ["R2_take2", "R3"]
