import re
import subprocess
import sys

from tests.support.console import ask
from tests.support.examination import until


def test_the_demo_plays_an_examination_and_leaves_the_page_open(tmp_path):
    command = [sys.executable, "-m", "mrsinode", "demo", "--console", "--scan-seconds", "0"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(found[1] for line in demo.stdout if (found := re.search(r"stays open at (\S+)", line)))
            examination = ask(url, "/api/state").json["examination"]
            until(lambda: list(tmp_path.glob("mrsinode-demo/pacs/*.dcm")))
        finally:
            demo.terminate()
    assert demo.returncode == 0
    assert examination["anatomies"][0]["proposal"]
    assert [scan["kind"] for scan in examination["scans"]] == ["grid", "water", "noise"]
    assert (examination["scans"][0]["method"], examination["scans"][0]["errors"]) == ("slam-star", [])
