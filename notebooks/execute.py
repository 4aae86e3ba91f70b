"""Run the notebooks named, or all. With --save, store their fresh outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
named = [Path(word) for word in sys.argv[1:] if word != "--save"]

for path in named or sorted(FOLDER.glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute(cwd=FOLDER)
    if "--save" in sys.argv:
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)
