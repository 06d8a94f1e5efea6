import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_block as pb

pytestmark = pytest.mark.filterwarnings("ignore:the posterior is unreliable")


def test_unreversed_items_are_named_and_their_traits_can_be_drawn(rng):
    traits = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 400)
    data = traits.repeat(5, axis=1) * np.tile([1, -1, 1, -1, 1], 2) + rng.normal(size=(400, 10))
    blocks = pb.BlockFactors(list("aaaaabbbbb"), 0)
    idata = pb.fit(data, blocks, draws=40, tune=40, chains=1, random_seed=1, progressbar=False)
    with pytest.warns(pb.BlockWarning, match="block 'a', 'b' .* cancel.*latent_blocks"):
        pb.plot_correlation(idata)
    found = pb.latent_blocks(idata)
    for source in (found, found["correlation"]):
        ax = pb.plot_correlation(source)
        texts = [text.get_text() for text in ax.texts]
        shown = [float(text) for text in texts if not text.startswith("Unreliable chains")]
        assert_allclose(shown, [found["correlation"][..., 0, 1].mean()] * 2, atol=0.005)
        assert "common parts" in ax.figure.axes[-1].get_ylabel()
