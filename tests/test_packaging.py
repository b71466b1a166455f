import ast
import os
import re
import subprocess
import sys
import zipfile

from helpers import ROOT

# Each module may import only from those before it.
LAYERS = """_errors _limits _table _cells _files _formula _design _axes _basis _by _sample _losses
_newton _solver _rules _models _cross_validation _bootstrap _first_stage _regression _refit _signals
_second_stage _inference _diagnostics _estimate _storage _summary _plots _result _estimator
_notebook datasets""".split()  # noqa: SIM905


def test_imports_flow_one_way():
    assert {path.stem for path in (ROOT / "madml").glob("*.py")} == {*LAYERS, "__init__"}
    for position, name in enumerate(LAYERS):
        tree = ast.parse((ROOT / "madml" / f"{name}.py").read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("madml"):
                used = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert set(used) <= set(LAYERS[:position]), name


def test_a_wheel_runs_the_readme_example_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search("```python\n(.*?)```", readme, re.DOTALL)[1]
    script = f"{example}\nprint(madml.__file__, fit.ate().estimate)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed"), "MPLBACKEND": "Agg"}
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=environment)
    location, ate = printed.decode().splitlines()[-1].rsplit(maxsplit=1)
    assert location.startswith(str(tmp_path))
    assert -300 < float(ate) < -150
