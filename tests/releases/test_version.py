import json
import re
from pathlib import Path

import numpy as np

import pymc_block as pb


def test_the_citation_and_saved_files_give_the_version(data, labels, tmp_path):
    citation = (Path(__file__).parents[2] / "CITATION.cff").read_text()
    assert re.findall(r"^version: (.*)", citation, re.MULTILINE) == [pb.__version__]
    idata = pb.fit(data, labels, draws=1, chains=1, progressbar=False)
    assert idata.posterior.attrs["pymc_block_version"] == pb.__version__
    pb.track(data[:22], labels, warmup=20, progressbar=False).save(tmp_path / "track.npz")
    with np.load(tmp_path / "track.npz") as saved:
        assert json.loads(saved["header"].tobytes())["written_by"] == pb.__version__
