import re
import subprocess
import sys

from support import needs


def test_the_demo_shows_a_secure_answer_a_proven_nxdomain_and_a_forgery(tmp_path, command_on_path):
    command = [sys.executable, needs.PROJECT / "examples" / "demo.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=command_on_path, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    assert re.findall(r"(?m)^(\w+)\.shop\.example\. A: (.*)", done.stdout) == [
        ("www", "secure, NOERROR"),
        ("nope", "secure, NXDOMAIN"),
        ("pay", "bogus"),
    ]
    assert "pay.shop.example. A is bogus: at pay.shop.example. A, the signature" in done.stdout
    assert not list(tmp_path.iterdir())
