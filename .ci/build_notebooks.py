"""Execute each notebook's .py with papermill, and rewrite its .ipynb and its figures.

Arguments, if any, are the starts of the notebooks' names: `build_notebooks.py 01 05`.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import jupytext
import nbformat
import papermill

ROOT = Path(__file__).resolve().parents[1]
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def build(source: Path) -> None:
    # An empty working folder means that no earlier run's output can leak in.
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        notebook = jupytext.read(source)
        notebook.metadata.update(METADATA)
        nbformat.write(notebook, folder / "source.ipynb")
        executed = papermill.execute_notebook(
            folder / "source.ipynb", None, cwd=folder, progress_bar=False
        )
        nbformat.write(without_traces(executed), source.with_suffix(".ipynb"))
        for figure in folder.glob("output/*/*.png"):
            shutil.copyfile(figure, ROOT / "figures" / figure.name)


def without_traces(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Remove whatever differs between two runs: times, paths, versions and random ids."""
    notebook.metadata = nbformat.from_dict(METADATA)
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        tags = cell.metadata.get("tags")
        cell.metadata = nbformat.from_dict({"tags": tags} if tags else {})
        if cell.cell_type == "code":
            cell.outputs = joined_streams(cell.outputs)
    return notebook


def joined_streams(outputs: list[nbformat.NotebookNode]) -> list[nbformat.NotebookNode]:
    """Printed text arrives in pieces whose boundaries depend on timing."""
    joined: list[nbformat.NotebookNode] = []
    for output in outputs:
        if joined and output.output_type == "stream" and joined[-1].get("name") == output.name:
            joined[-1].text += output.text
        else:
            joined.append(output)
    return joined


if __name__ == "__main__":
    for path in sorted((ROOT / "notebooks").glob("[0-9]*.py")):
        if path.name.startswith(tuple(sys.argv[1:]) or ""):
            print(f"Executing {path.stem}", flush=True)
            build(path)
