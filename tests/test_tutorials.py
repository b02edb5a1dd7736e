import os
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

NOTEBOOKS = sorted((Path(__file__).parents[1] / "tutorials").glob("*.ipynb"))
# No notebook may use a name that another defined.
CLEAN_SLATE = "import gc; gc.freeze(); gc.set_threshold(100_000)\n%reset -f"


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


@pytest.fixture(scope="module")
def kernel():
    """One for all the notebooks, as each new kernel would import torch."""
    manager = KernelManager(client_class="jupyter_client.asynchronous.AsyncKernelClient")
    inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    manager.start_kernel(env={**inherited, "SMOKE_TEST": "1"})
    yield manager
    manager.shutdown_kernel(now=True)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_it_is_committed_with_quiet_outputs_and_still_runs(path, kernel):
    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    assert [o for o in outputs(notebook) if o.get("name") == "stderr" or "ename" in o] == []
    notebook.cells.insert(0, nbformat.v4.new_code_cell(CLEAN_SLATE))
    client = NotebookClient(notebook, kernel, timeout=300)
    try:
        client.execute()
    finally:
        if client.kc:
            client.kc.stop_channels()
    assert outputs(notebook)
